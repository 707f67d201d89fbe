/* The best policy of a general agent at some points.

Where two wells are nearly equally deep, agents mix them. On a wall they wait, leave or hold still.
*/

/* Wells mix within this share of a tie: exactness against iterations. */
static const double WELLS = 0.125;

enum { MOST_PRICES = 12 }; /* that are tried for holding still: accuracy against time */

/* All agents leave a wall once that gains this share of what waiting there saves. Smaller is nearer
to the exact answer, and harder on the iteration. */
static const double LEAVING = 0.25;

/* Two sets of controls, and the share of the agents that take the second. */
typedef struct {
    Shares first, second;
    double share, penalty;
    int waits; /* as in `Minority` */
} Mixture;

/* Two wells that nearly tie, with the share that minimises share · excess + penalty. */
INLINE Mixture mixed(const Hamiltonian *h, Wells wells) {
    Mixture mixture = {wells.best, wells.second, 0, 0, NOWHERE};
    double tie = WELLS * h->agent.at->tie, values[2];
    if (!(wells.excess < tie)) return mixture;
    Shares ends[2] = {wells.best, wells.best};
    ALL(a, CONTROLS) ends[1].x[a] = (wells.best.x[a] + wells.second.x[a]) / 2;
    values_at(h, 2, ends, values);
    /* The share must have gone before the ridge has, and with it the second well. */
    tie = clip(values[1] - values[0], 1e-300, tie);
    mixture.share = values[1] > values[0] ? (1 - least(wells.excess, tie) / tie) / 2 : 0;
    mixture.penalty = tie * mixture.share * (mixture.share - 1);
    return mixture;
}

OUTLINE Wells wells_at_costate(Hamiltonian h, int axis, double costate) {
    h.costates[axis] = costate;
    return wells_of(&h);
}

/* The best controls at some costate, and how hard they push into a wall. */
typedef struct {
    double costate, push;
    Shares shares;
} Trial;

static Trial try_costate(const Hamiltonian *h, int axis, int outward, double costate) {
    Shares best = wells_at_costate(*h, axis, costate).best;
    return (Trial){costate, outward * move_at(h, best, axis), best};
}

/* The cheapest mixture without drift along an axis, and the costate at which it is the best.

That costate is a Lagrange multiplier. It is found by the Illinois method (Dowell and Jarratt, BIT
11, 1971), and agents mix the two ends of the bracket. So the cost need not be convex.
`start` pushes outward. `costate` is tried first, and if it does too, those beyond it are. */
static Mixture hold(const Hamiltonian *h, int axis, int outward, Trial start, double *costate) {
    const double small = 1e-12 * h->agent.at->top_speed[axis];
    Trial out = start, in = start;
    double out_weight = 1, in_weight = 1, next = *costate;
    int turned_before = 0;
    EACH(step, MOST_PRICES) {
        Trial trial = try_costate(h, axis, outward, next);
        int bracketed = !(in.push > small), turned = trial.push <= small;
        if (!turned) out = trial;
        if (turned || !bracketed) in = trial;
        if (fabs(trial.push) <= small) break;
        double halved = turned == turned_before && bracketed ? 0.5 : 1;
        out_weight = turned ? out_weight * halved : 1;
        in_weight = turned ? 1 : in_weight * halved;
        turned_before = turned;
        double pull = out_weight * out.push;
        double share = pull / greatest(pull - in_weight * in.push, small);
        next = in.push > small ? start.costate + 8 * (next - start.costate)
                               : out.costate + share * (in.costate - out.costate);
    }
    /* Where no control holds still, the agents do what they can, and the wall takes the rest. */
    double share = in.push < -small ? in.push / least(in.push - out.push, -small) : 0;
    *costate = in.push > small ? 0 : in.costate + share * (out.costate - in.costate);
    return (Mixture){in.shares, out.shares, share, 0, NOWHERE};
}

/* Those who wait at a wall and those who leave it. A wall stops the drift for free, so in
equilibrium a crowd often leaves bit by bit. This makes that continuous in the gradient. */
static void leave_gradually(Hamiltonian h, int axis, int outward, Trial leaving, Trial waiting,
                            Mixture *mixture) {
    Shares ways[3] = {waiting.shares, waiting.shares, leaving.shares};
    double values[3], to_rest = waiting.push / (waiting.push - leaving.push);
    ALL(a, CONTROLS) ways[1].x[a] += to_rest * (leaving.shares.x[a] - waiting.shares.x[a]);
    h.costates[axis] = 0;
    values_at(&h, 3, ways, values);
    double gain = values[0] - values[2] - outward * leaving.push * leaving.costate;
    double width = LEAVING * greatest(values[1] - values[0], 0);
    double share = clip(gain, 0, width + 1e-300) / (width + 1e-300);
    mixture->share = 1 - share;
    mixture->penalty = width * share * share / 2;
}

/* What agents do on one wall, and their costate there.

Leaving is best without the wall, and waiting is best if the drift is lost. Where both go their way,
agents mix them. Where neither does, or the wall forbids waiting, they hold still. */
static Mixture at_wall(const Hamiltonian *h, int axis, int outward, double *costate) {
    const Points *at = h->agent.at;
    double gradient = *costate = h->costates[axis];
    Mixture mixture = mixed(h, wells_at_costate(*h, axis, gradient));
    Trial leaving = {gradient, outward * move_at(h, mixture.first, axis), mixture.first};
    if (!at->constrained[axis]) {
        Trial waiting = try_costate(h, axis, outward, 0);
        if (waiting.push > 0) {
            mixture = (Mixture){mixture.first, waiting.shares, 1, 0, axis};
            if (leaving.push < 0) leave_gradually(*h, axis, outward, leaving, waiting, &mixture);
            return mixture;
        }
    }
    if (!(leaving.push > 0)) return mixture;
    double beyond = gradient + outward * (fabs(gradient) + at->typical_costate[axis]);
    *costate = at->constrained[axis] ? beyond : 0;
    return hold(h, axis, outward, leaving, costate);
}

INLINE int outward_at(const Points *at, int axis, long point) {
    return at->outward[axis] ? at->outward[axis][point] : 0;
}

/* Where walls meet, each is heeded at the costates that those before it leave, and constrained ones
last. Sets the costates along those axes. */
OUTLINE Mixture at_walls(Hamiltonian h, double *costates) {
    const Points *at = h.agent.at;
    Mixture mixture;
    EACH(constrained, 2) EACH(axis, AXES) {
        int outward = outward_at(at, axis, h.agent.point);
        if (!WEIGHED[axis] || !outward || at->constrained[axis] != constrained) continue;
        ALL(k, AXES) costates[k] = h.costates[k];
        mixture = at_wall(&h, axis, outward, costates + axis);
        h.costates[axis] = costates[axis] * (mixture.waits == axis ? 1 - mixture.share : 1);
    }
    return mixture;
}

typedef struct {
    long time;
    double **costates, **gaps;
    Policy *policy;
    const long *points; /* those of the tasks */
} Job;

INLINE void choose_at(Agent *agent, long number, const void *given) {
    const Job *job = given;
    const Points *at = agent->at;
    long point = job->points[number];
    Hamiltonian h = {*agent};
    place(&h.agent, job->time, point);
    int walled = 0;
    ALL(k, MOVES) if (WEIGHED[k]) h.costates[k] = job->costates[k][point];
    ALL(k, AXES) if (WEIGHED[k]) {
        h.gaps[k] = job->gaps[k] ? job->gaps[k][point] : 0;
        h.floors[k] = greatest(at->floors[k] ? at->floors[k][point] : 0, at->rounding[k]);
        walled |= outward_at(at, k, point);
    }
    double costates[AXES], controls[CONTROLS];
    Mixture mixture = walled ? at_walls(h, costates) : mixed(&h, wells_of(&h));
    controls_at(&h.agent, mixture.first.x, controls);

    Policy *policy = job->policy;
    if (policy->costates) ALL(k, MOVES) {
        double costate = walled && k < AXES ? costates[k] : h.costates[k];
        if (k < AXES && WEIGHED[k] && !outward_at(at, k, point))
            costate += h.gaps[k] * speed_along(&h, k, move_at(&h, mixture.first, k)).slope;
        policy->costates[k * at->size + point] = costate;
    }
    ALL(a, CONTROLS) policy->controls[a * at->size + point] = controls[a];
    if (policy->penalties) {
        double first = smoothing(at, mixture.first), second = smoothing(at, mixture.second);
        policy->penalties[point] = mixture.penalty + first + mixture.share * (second - first);
    }
    if (mixture.share == 0) return;
    Minority *few = policy->minorities + policy->count++;
    *few = (Minority){point, mixture.waits, mixture.share};
    controls_at(&h.agent, mixture.second.x, few->control);
}

/* Choose at the points of a block that are off the walls and have a plain minimum. List the other
points, and give their number. */
INLINE long choose_plainly(const Points *at, const Job *job, long first, long count, long *left) {
    Block block;
    block.at = at, block.count = count;
    EACH(i, count) {
        Agent agent = {at};
        place(&agent, job->time, first + i);
        ALL(n, COEFFICIENTS) block.coefficients[n][i] = agent.coefficients[n];
        ALL(k, MOVES) block.costates[k][i] = WEIGHED[k] ? job->costates[k][first + i] : 0;
    }
    ALL(k, AXES) if (STEERED[k]) {
        const double *gaps = job->gaps[k], *floors = at->floors[k];
        EACH(i, count) block.gaps[k][i] = gaps ? gaps[first + i] : 0;
        EACH(i, count)
            block.floors[k][i] = greatest(floors ? floors[first + i] : 0, at->rounding[k]);
    }
    double sure[BLOCK], penalties[BLOCK];
    find_plain_minima(&block, sure);

    const Policy *policy = job->policy;
    INDEPENDENT(i, count) {
        Hamiltonian h = hamiltonian_in(&block, i);
        Shares best;
        double controls[CONTROLS];
        ALL(a, CONTROLS) best.x[a] = block.best[a][i];
        controls_at(&h.agent, best.x, controls);
        ALL(a, CONTROLS) policy->controls[a * at->size + first + i] = controls[a];
        penalties[i] = smoothing(at, best);
    }
    if (policy->penalties) memcpy(policy->penalties + first, penalties, sizeof(double) * count);
    long others = 0;
    EACH(i, count) {
        int walled = 0;
        ALL(k, AXES) if (WEIGHED[k]) walled |= outward_at(at, k, first + i);
        left[others] = first + i;
        others += walled || !sure[i];
    }
    return others;
}

int choose(const Points *given, long time, double **costates, double **gaps, Policy *policy) {
    const Points at = *given; /* which no store can change, so that loops keep it in registers */
    long left[BLOCK];
    Job job = {time, costates, gaps, policy, left};
    policy->count = 0;
    for (long first = 0; first < at.size; first += BLOCK) {
        long count = least(at.size - first, BLOCK);
        if (COMPILED && !policy->costates) count = choose_plainly(&at, &job, first, count, left);
        else EACH(i, count) left[i] = first + i;
        if (run(&at, time, count, choose_at, &job)) return 1;
    }
    return 0;
}
