/* What a policy leads to at some points: its cost, its moves, and the means that close the game. */

/* The size of a drift. In a chain it is at least the floor. */
INLINE double speed_at(const Points *at, int axis, long point, double drift) {
    if (!at->floors[axis]) return fabs(drift);
    double floor = greatest(at->floors[axis][point], at->rounding[axis]);
    return rounded_speed(drift, floor, at->rounding[axis]).value;
}

/* Write the mean of a move at some points, less what a wall stops, and the mean of its size. */
INLINE void write_move(const Points *at, const Outcome *outcome, int move, long first, long count,
                       const double *means, const double *sizes) {
    if (!outcome->moves[move]) return;
    double *moves = outcome->moves[move] + first, *speeds = move < AXES ? outcome->speeds[move] : 0;
    const signed char *outward = move < AXES ? at->outward[move] : NULL;
    INDEPENDENT(i, count) moves[i] = outward && means[i] * outward[first + i] > 0 ? 0 : means[i];
    if (speeds) INDEPENDENT(i, count) {
        double inside = sizes ? sizes[i] : speed_at(at, move, first + i, means[i]);
        speeds[first + i] = outward && outward[first + i] ? fabs(moves[i]) : inside;
    }
}

typedef struct {
    long time, first;
    const Policy *policy;
    const Outcome *outcome;
    double (*terms)[BLOCK]; /* by term, for the points from the first on */
} Following;

INLINE void terms_of_most(Agent *agent, long point, const Following *job, double *terms) {
    double controls[CONTROLS];
    place(agent, job->time, point);
    ALL(a, CONTROLS) controls[a] = job->policy->controls[a * agent->at->size + point];
    evaluate(agent, 1, controls, terms);
}

INLINE void follow_most(Agent *agent, long number, const void *given) {
    const Following *job = given;
    double terms[TERMS];
    terms_of_most(agent, job->first + number, job, terms);
    terms[0] += agent->coefficients[REST];
    ALL(k, TERMS) job->terms[k][number] = terms[k];
}

/* Replace the outcome at the point of a minority by the mean over both kinds of agent. */
INLINE void follow_few(Agent *agent, long number, const void *given) {
    const Following *job = given;
    const Minority *few = job->policy->minorities + number;
    double most[TERMS], others[TERMS], means[TERMS];
    terms_of_most(agent, few->point, job, most);
    evaluate(agent, 1, few->control, others);
    if (few->waits != NOWHERE) others[1 + few->waits] = 0;
    ALL(k, TERMS) means[k] = most[k] + few->share * (others[k] - most[k]);
    if (job->outcome->cost) job->outcome->cost[few->point] = agent->coefficients[REST] + means[0];
    EACH(k, MOVES) {
        double size = 0;
        if (k < AXES) {
            size = speed_at(agent->at, k, few->point, most[1 + k]);
            size += few->share * (speed_at(agent->at, k, few->point, others[1 + k]) - size);
        }
        write_move(agent->at, job->outcome, k, few->point, 1, means + 1 + k, &size);
    }
}

int follow(const Points *given, long time, const Policy *policy, const Outcome *outcome) {
    const Points at = *given;
    double terms[TERMS][BLOCK];
    for (long first = 0; first < at.size; first += BLOCK) {
        long count = least(at.size - first, BLOCK);
        Following job = {time, first, policy, outcome, terms};
        if (run(&at, time, count, follow_most, &job)) return 1;
        if (outcome->cost) memcpy(outcome->cost + first, terms[0], sizeof(double) * count);
        EACH(k, MOVES) write_move(&at, outcome, k, first, count, terms[1 + k], NULL);
    }
    return run(&at, time, policy->count, follow_few, &(Following){time, 0, policy, outcome});
}

#if COMPILED

INLINE void add_measured(const Points *at, long time, const Policy *policy, long point,
                         const Minority *few, double mass, double *sums) {
    double controls[CONTROLS], costates[MOVES], found[MEASURED];
    ALL(a, CONTROLS) controls[a] = few ? few->control[a] : policy->controls[a * at->size + point];
    ALL(k, MOVES) {
        int moves = policy->costates && !(few && few->waits == k);
        costates[k] = moves ? policy->costates[k * at->size + point] : 0;
    }
    measured(at, time, point, controls, costates, found);
    EACH(n, MEASURED) sums[n] += mass * found[n];
}

void measure(const Points *at, long time, const Policy *policy, const double *masses,
             double *sums) {
    double own[MEASURED] = {0};
    for (long point = 0; point < at->size; point++)
        add_measured(at, time, policy, point, NULL, masses[point], own);
    EACH(n, policy->count) {
        const Minority *few = policy->minorities + n;
        double mass = few->share * masses[few->point];
        add_measured(at, time, policy, few->point, NULL, -mass, own);
        add_measured(at, time, policy, few->point, few, mass, own);
    }
    EACH(n, MEASURED) sums[n] += own[n];
}

#endif
