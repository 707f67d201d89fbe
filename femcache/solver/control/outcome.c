/* What a policy leads to at some points: its cost, its moves, and the means that close the game. */

/* Write a move at some points, less what a wall stops. Its speed is at least any floor. */
INLINE void write_move(const Points *at, const Outcome *outcome, int move, long first, long count,
                       const double *found) {
    if (!outcome->moves[move]) return;
    double *moves = outcome->moves[move] + first, *speeds = move < AXES ? outcome->speeds[move] : 0;
    const signed char *outward = move < AXES ? at->outward[move] : NULL;
    if (!outward) memcpy(moves, found, sizeof(double) * count);
    else INDEPENDENT(i, count) moves[i] = found[i] * outward[first + i] > 0 ? 0 : found[i];
    if (!speeds) return;
    const double *floors = part_of(at->floors[move], first);
    INDEPENDENT(i, count) speeds[first + i] = greatest(floors[i], fabs(moves[i]));
}

typedef struct {
    long time, first;
    const Policy *policy;
    const Outcome *outcome;
    double (*terms)[BLOCK]; /* by term, for the points from the first on */
    int costed;             /* whether the cost is wanted among them */
} Following;

INLINE void terms_of_most(Agent *agent, long point, const Following *job, double *terms) {
    Controls u;
    place(agent, job->time, point);
    ALL(a, CONTROLS) u.x[a] = job->policy->controls[a * agent->at->size + point];
    u = within_ranges(agent, u); /* which single precision may have left */
    evaluate(agent, 1, u.x, terms);
}

INLINE void follow_most(Agent *agent, long number, const void *given) {
    const Following *job = given;
    double terms[TERMS];
    terms_of_most(agent, job->first + number, job, terms);
    ALL(k, TERMS) if (k ? MOVING[k - 1] : job->costed) job->terms[k][number] = terms[k];
}

/* Replace the outcome at the point of a minority by the mean over both kinds of agent. Where they
part, each meets its own gradient or the wall. Elsewhere they act as one with the mean drift. */
INLINE void follow_few(Agent *agent, long number, const void *given) {
    const Following *job = given;
    const Outcome *outcome = job->outcome;
    const Minority *few = job->policy->minorities + number;
    double most[TERMS], others[TERMS], share = few->share;
    long point = few->point;
    terms_of_most(agent, point, job, most);
    evaluate(agent, 1, few->control, others);
    if (outcome->cost) outcome->cost[point] += share * (others[0] - most[0]);
    EACH(k, MOVES) if (outcome->moves[k]) {
        double *move = outcome->moves[k] + point, usual = *move;
        double *speed = k < AXES && outcome->speeds[k] ? outcome->speeds[k] + point : NULL;
        double usual_speed = speed ? *speed : 0, mean = most[1 + k];
        mean += share * (others[1 + k] - mean);
        write_move(agent->at, outcome, k, point, 1, &mean);
        if (!(k < AXES && few->parts >> k & 1)) continue;
        double joint = *move, joint_speed = speed ? *speed : 0;
        write_move(agent->at, outcome, k, point, 1, others + 1 + k);
        *move = joint + few->apart * (usual + share * (*move - usual) - joint);
        if (!speed) continue;
        double own = usual_speed + share * (*speed - usual_speed);
        *speed = joint_speed + few->apart * (own - joint_speed);
    }
}

int follow(const Points *given, long time, const Policy *policy, const Outcome *outcome) {
    const Points at = *given;
    double terms[TERMS][BLOCK];
    for (long first = 0; first < at.size; first += BLOCK) {
        long count = least(at.size - first, BLOCK);
#define FOLLOW(costed) \
    run(&at, time, count, follow_most, &(Following){time, first, policy, outcome, terms, costed})
        if (outcome->cost ? FOLLOW(1) : FOLLOW(0)) return 1; /* each is compiled by itself */
        double *cost = outcome->cost + first, *rest = outcome->rest + first;
        if (outcome->cost && !outcome->rest_known) INDEPENDENT(i, count) {
            Agent agent = {&at};
            place(&agent, time, first + i);
            rest[i] = agent.coefficients[REST];
        }
        if (outcome->cost) INDEPENDENT(i, count) cost[i] = terms[0][i] + rest[i];
        EACH(k, MOVES) if (MOVING[k]) write_move(&at, outcome, k, first, count, terms[1 + k]);
    }
    return run(&at, time, policy->count, follow_few, &(Following){time, 0, policy, outcome});
}

#if COMPILED

/* The sums are those of the means, of the named costs, and then of the fields' deposits. */
enum { DEPOSITS = MEANS + PARTS, FORMULAS = DEPOSITS + FIELDS };

INLINE void measured_for(const Points *at, long time, int which, long point, const double *controls,
                         const double *costates, double *found) {
    if (which == ITEMISED) itemised(at, time, point, controls, costates, found);
    else measured(at, time, point, controls, costates, found);
}

INLINE void measured_at(const Points *at, long time, const Policy *policy, int which, long point,
                        double *found) {
    double controls[CONTROLS] = {0}, costates[MOVES] = {0};
    if (which != RESTING) ALL(a, CONTROLS) controls[a] = policy->controls[a * at->size + point];
    if (which == ACTING && PRICED)
        ALL(k, MOVES) costates[k] = policy->costates[k * at->size + point];
    measured_for(at, time, which, point, controls, costates, found);
}

INLINE long sum_of(const Points *at, long formula, long point) {
    return formula < DEPOSITS ? formula : at->bins[(formula - DEPOSITS) * at->size + point];
}

/* As `measure`, for what most agents do. */
INLINE void add_measured(const Points *at, long time, const Policy *policy, int which,
                         const double *masses, double *sums) {
    enum { LANES = 64 }; /* separate sums, so that the loop can be vectorised */
    double lanes[FORMULAS][LANES] = {{0}};
    for (long first = 0; first < at->size; first += LANES) {
        long count = at->size - first < LANES ? at->size - first : LANES;
        INDEPENDENT(i, count) {
            double found[FORMULAS];
            measured_at(at, time, policy, which, first + i, found);
            ALL(n, FORMULAS) if (WHICH[n] == which)
                lanes[n][i] = (n < DEPOSITS ? lanes[n][i] : 0) + masses[first + i] * found[n];
        }
        ALL(n, FORMULAS) if (n >= DEPOSITS && WHICH[n] == which)
            EACH(i, count) sums[sum_of(at, n, first + i)] += lanes[n][i];
    }
    EACH(n, DEPOSITS) if (WHICH[n] == which) EACH(i, LANES) sums[n] += lanes[n][i];
}

void measure(const Points *given, long time, const Policy *policy, int which, const double *masses,
             double *sums) {
    const Points at = *given;
    if (which == RESTING) return add_measured(&at, time, NULL, RESTING, masses, sums);
    const Policy most = *policy;
    if (which == ACTING) add_measured(&at, time, &most, ACTING, masses, sums);
    else add_measured(&at, time, &most, ITEMISED, masses, sums);
    EACH(m, policy->count) {
        const Minority *few = policy->minorities + m;
        double costates[MOVES] = {0}, usual[FORMULAS], other[FORMULAS];
        if (PRICED) ALL(k, MOVES)
            costates[k] = k < AXES ? few->costates[k] : policy->costates[k * at.size + few->point];
        measured_at(&at, time, policy, which, few->point, usual);
        measured_for(&at, time, which, few->point, few->control, costates, other);
        EACH(n, FORMULAS) if (WHICH[n] == which)
            sums[sum_of(&at, n, few->point)] +=
                few->share * masses[few->point] * (other[n] - usual[n]);
    }
}

#endif
