/* The best policy at some points.

The Hamiltonian is Godunov's (Bardi and Osher, SIAM J. Math. Anal. 22, 1991): a drift meets the
value's gradient on the side that it goes to. So along each axis in turn, agents try the best
controls under the gradient above and under the one below. If neither then goes its way they hold
still, and if both do they part. A wall is the same with an outward gradient of 0, or an infinite
one if it is a state constraint (Soner, SIAM J. Control Optim. 24, 1986). Every trial settles all
later axes, so the conditions hold together where walls meet.
*/

enum { MOST_TRIALS = 24 }; /* for holding still: accuracy against time */

/* All agents leave a wall once that gains this share of what waiting there saves. Smaller is nearer
to the exact answer, and harder on the iteration. */
static const double LEAVING = 0.25;

typedef struct {
    Hamiltonian h;
    Gradients gradients[AXES];
    int outward[AXES];
    Policy *policy;
} Choice;

/* Some controls with their drifts, and the gradients under which they are the best. */
typedef struct {
    Controls controls;
    double drifts[AXES], costates[AXES];
    double rest; /* of the Hamiltonian */
} Action;

/* Two actions, and the share of the agents that take the second. */
typedef struct {
    Action first, second;
    double share, penalty;
    long parts; /* these two as in `Minority` */
    double apart;
} Mixture;

#define MEAN(mixture, field) \
    ((mixture).first.field + (mixture).share * ((mixture).second.field - (mixture).first.field))

static Action action_of(const Hamiltonian *h, Controls u) {
    double terms[TERMS];
    evaluate(&h->agent, 1, u.x, terms);
    Action action = {u, .rest = terms[0]};
    ALL(k, AXES) action.drifts[k] = terms[1 + k], action.costates[k] = h->costates[k];
    ALL(k, MOVES) if (k >= AXES && STEERED[k]) action.rest += terms[1 + k] * h->costates[k];
    return action;
}

static double worth(Action action) {
    ALL(k, AXES) if (WEIGHED[k]) action.rest += action.drifts[k] * action.costates[k];
    return action.rest;
}

static double mean_worth(const Mixture *mixture) {
    double first = worth(mixture->first);
    return first + mixture->share * (worth(mixture->second) - first);
}

/* The best action under the present costates. Two wells that nearly tie are mixed, by the share
that minimises share · excess + penalty. */
OUTLINE Mixture best_actions(Choice *choice) {
    Hamiltonian *h = &choice->h;
    Wells wells = wells_of(h);
    Action best = action_of(h, wells.best);
    Mixture mixture = {best, best, 0, parabola(h, wells.best)};
    double smoothing = h->agent.at->smoothing;
    choice->policy->tied |= mixture.penalty != 0;
    if (!smoothing || !(wells.excess < INFINITY)) return mixture;

    Action second = action_of(h, wells.second);
    double ridge = worth(action_of(h, between(wells.best, wells.second, 0.5))) - worth(best);
    if (!(ridge > 2 * wells.excess)) return mixture;
    double tie = smoothing * (fabs(second.rest - best.rest) + ridge);
    ALL(k, AXES) if (STEERED[k]) {
        double change = fabs(second.drifts[k] - best.drifts[k]);
        tie += (smoothing * fabs(h->costates[k]) + h->spreads[k]) * change / 2;
    }
    double *leaps = choice->policy->leaps;
    ALL(a, CONTROLS) leaps[a] = greatest(leaps[a], fabs(wells.second.x[a] - wells.best.x[a]));
    /* The share must have gone before the ridge has, and with it the second well. */
    tie = least(tie, ridge / 2);
    double share = (1 - least(wells.excess, tie) / tie) / 2;
    mixture.penalty += share * (parabola(h, wells.second) - mixture.penalty + tie * (share - 1));
    choice->policy->tied |= share > 0;
    return (Mixture){best, second, share, mixture.penalty};
}

static Action mean_action(Action first, Action second, double share) {
    first.controls = between(first.controls, second.controls, share);
    ALL(k, AXES) {
        first.drifts[k] += share * (second.drifts[k] - first.drifts[k]);
        first.costates[k] += share * (second.costates[k] - first.costates[k]);
    }
    first.rest += share * (second.rest - first.rest);
    return first;
}

/* A mixture of two mixtures. Beyond `most` actions, the two nearest become their mean. */
OUTLINE Mixture blended(const Agent *agent, Mixture one, Mixture other, double share, int most) {
    Action actions[4] = {one.first, one.second, other.first, other.second};
    double shares[4] = {(1 - share) * (1 - one.share), (1 - share) * one.share,
                        share * (1 - other.share), share * other.share};
    int count = 0;
    EACH(n, 4) if (!(shares[n] <= 0)) actions[count] = actions[n], shares[count++] = shares[n];
    for (; count > most; count--) {
        int kept = 0, merged = 1;
        double nearest = INFINITY;
        EACH(m, count) EACH(n, m) {
            double apart = distance(agent, actions[m].controls, actions[n].controls);
            if (apart < nearest) nearest = apart, kept = n, merged = m;
        }
        shares[kept] += shares[merged];
        actions[kept] = mean_action(actions[kept], actions[merged], shares[merged] / shares[kept]);
        actions[merged] = actions[count - 1], shares[merged] = shares[count - 1];
    }
    return (Mixture){actions[0], actions[count - 1], count > 1 ? shares[1] : 0,
                     one.penalty + share * (other.penalty - one.penalty), one.parts | other.parts,
                     one.apart + share * (other.apart - one.apart)};
}

static Mixture along(Choice *choice, int axis);

/* The best actions under one gradient along an axis. */
static Mixture under(Choice *choice, int axis, double gradient) {
    choice->h.costates[axis] = gradient;
    return along(choice, axis + 1);
}

/* The cheapest mixture whose drift is `edge`, from one that is too high and one that is too low.

Its gradient is a Lagrange multiplier. That is found by the Illinois method (Dowell and Jarratt, BIT
11, 1971), and agents mix the two ends of the bracket. So the cost need not be convex. */
static Mixture hold(Choice *choice, int axis, double edge, Mixture high, Mixture low) {
    Mixture ends[2] = {high, low};
    double excess[2] = {MEAN(high, drifts[axis]) - edge, MEAN(low, drifts[axis]) - edge};
    double weights[2] = {1, 1}, small = 1e-12 * (excess[0] - excess[1]);
    int last = -1;
    EACH(trial, MOST_TRIALS) {
        EACH(end, 2) if (!(fabs(excess[end]) > small)) return ends[end];
        double pull = weights[0] * excess[0], share = pull / (pull - weights[1] * excess[1]);
        double from = ends[0].first.costates[axis], to = ends[1].first.costates[axis];
        if (fabs(to - from) <= 1e-10 * fabs(to)) break;
        Mixture found = under(choice, axis, from + share * (to - from));
        double own = MEAN(found, drifts[axis]) - edge;
        int end = own < 0;
        ends[end] = found, excess[end] = own, weights[end] = 1;
        if (end == last) weights[!end] /= 2;
        last = end;
    }
    /* An offered cost is convex, so the mean of two controls serves as well as they do. */
    double share = excess[0] / (excess[0] - excess[1]);
    int same = is_small(&choice->h.agent, ends[0].first.controls, ends[1].first.controls, 1e-3);
    int most = OFFERED || (same && !ends[0].share && !ends[1].share) ? 1 : 2;
    Mixture held = blended(&choice->h.agent, ends[0], ends[1], share, most);
    ALL(k, AXES) if (k > axis && held.first.costates[k] != held.second.costates[k])
        held.parts |= (held.first.drifts[k] * held.second.drifts[k] < 0) << k;
    held.apart = held.parts ? 1 : 0;
    return held;
}

/* Agents at a constrained wall, whose free choice pushes into it. Where no control holds still,
they do what they can, and the wall takes the rest. */
static Mixture constrained(Choice *choice, int axis, int outward, Mixture pushing) {
    double gradient = pushing.first.costates[axis];
    double step = fabs(gradient) + fabs(pushing.first.rest / MEAN(pushing, drifts[axis]));
    step = step > 0 && step < INFINITY ? step : 1;
    EACH(trial, MOST_TRIALS / 2) {
        Mixture found = under(choice, axis, gradient + outward * step);
        if (!(outward * MEAN(found, drifts[axis]) > 0))
            return outward > 0 ? hold(choice, axis, 0, pushing, found)
                               : hold(choice, axis, 0, found, pushing);
        pushing = found, step *= 8;
    }
    pushing.first.costates[axis] = pushing.second.costates[axis] = 0;
    return pushing;
}

/* Agents who gain both by going up and by going down, beside resting.

At a kink of the value they part by those gains, as the kink lies within the point's cell. A wall
stops the drift for free, so in equilibrium a crowd often leaves it bit by bit. */
static Mixture parted(Choice *choice, int axis, double edge, Mixture up, Mixture down) {
    double rise = MEAN(up, drifts[axis]) - edge, fall = MEAN(down, drifts[axis]) - edge;
    if (!choice->h.agent.at->smoothing) return mean_worth(&up) < mean_worth(&down) ? up : down;
    Action upward = mean_action(up.first, up.second, up.share);
    Action between =
        mean_action(upward, mean_action(down.first, down.second, down.share), rise / (rise - fall));
    Action resting = action_of(&choice->h, within_ranges(&choice->h.agent, between.controls));
    ALL(k, AXES) resting.costates[k] = between.costates[k];
    resting.drifts[axis] = edge;
    resting.costates[axis] = choice->gradients[axis].central;
    double gains[2] = {worth(resting) - mean_worth(&up), worth(resting) - mean_worth(&down)};
    double lead = gains[0] - up.penalty - gains[1] + down.penalty; /* of going up */
    /* A gain must fade with its drift, even where wells or smoothing make resting a poor guide. */
    double gap = fabs(choice->gradients[axis].above - choice->gradients[axis].below);
    EACH(way, 2) {
        double most = gap * (way ? -fall : rise) + 1e-300;
        gains[way] = clip(gains[way], most / 32, most);
    }
    double downward = gains[1] / (gains[0] + gains[1]), penalty = 0;
    int outward = choice->outward[axis];
    if (outward) {
        double width = LEAVING * gains[outward < 0];
        double leaving = clip(-outward * lead, 0, width) / width;
        downward = outward > 0 ? leaving : 1 - leaving;
        penalty = width * leaving * leaving / 2;
    }
    Mixture mixture = blended(&choice->h.agent, up, down, downward, 2);
    mixture.penalty += penalty;
    mixture.parts |= 1 << axis;
    /* Agents who only mix two wells must not come apart at once, when the first few turn round. */
    double turning = least(downward, 1 - downward), mixing = 0;
    if (!up.parts) mixing += (1 - downward) * least(up.share, 1 - up.share);
    if (!down.parts) mixing += downward * least(down.share, 1 - down.share);
    mixture.apart = mixing ? turning / (turning + mixing) : 1;
    return mixture;
}

/* Correct the worth of actions beyond a floor, within which they meet another gradient. */
static Mixture beyond(Mixture mixture, int axis, Gradients g, double edge) {
    mixture.first.rest += edge * (g.central - mixture.first.costates[axis]);
    mixture.second.rest += edge * (g.central - mixture.second.costates[axis]);
    return mixture;
}

/* The best actions, given the gradients that were chosen along the earlier axes. */
static Mixture along(Choice *choice, int axis) {
    while (axis < AXES && !WEIGHED[axis]) axis++;
    if (axis == AXES) return best_actions(choice);
    Gradients g = choice->gradients[axis];
    Mixture up = beyond(under(choice, axis, g.above), axis, g, g.floor);
    if (g.barred * MEAN(up, drifts[axis]) > 0) return constrained(choice, axis, g.barred, up);
    int rises = MEAN(up, drifts[axis]) > g.floor;
    if (g.above == g.below || (rises && g.above > g.below)) return up;
    Mixture down = beyond(under(choice, axis, g.below), axis, g, -g.floor);
    int falls = MEAN(down, drifts[axis]) < -g.floor;
    double edge = 0;
    if (g.floor > 0 && !(rises && falls)) { /* then only one end of the floor is in question */
        Mixture middle = under(choice, axis, g.central);
        edge = rises || (!falls && MEAN(middle, drifts[axis]) > 0) ? g.floor : -g.floor;
        *(edge > 0 ? &down : &up) = middle;
        rises = MEAN(up, drifts[axis]) > edge, falls = MEAN(down, drifts[axis]) < edge;
    }
    if (rises && falls) return parted(choice, axis, edge, up, down);
    if (rises || falls) return rises ? up : down;
    if (g.above < g.below) return mean_worth(&up) < mean_worth(&down) ? up : down;
    return beyond(hold(choice, axis, edge, down, up), axis, g, edge);
}

typedef struct {
    long time;
    const Costates *costates;
    Policy *policy;
    const long *points; /* those of the tasks */
} Job;

OUTLINE void choose_at(Agent *agent, long number, const void *given) {
    const Job *job = given;
    const Costates *costates = job->costates;
    const Points *at = agent->at;
    Policy *policy = job->policy;
    long point = job->points[number];
    Choice choice = {{*agent}, .policy = policy};
    place(&choice.h.agent, job->time, point);
    ALL(k, MOVES) if (WEIGHED[k]) choice.h.costates[k] = costates->below[k][point];
    ALL(k, AXES) if (WEIGHED[k]) {
        double below = costates->below[k][point], floor = at->floors[k] ? at->floors[k][point] : 0;
        double above = costates->above[k] ? costates->above[k][point] : below;
        choice.outward[k] = at->outward[k] ? at->outward[k][point] : 0;
        choice.gradients[k] = walled(below, above, floor, choice.outward[k], at->constrained[k]);
        choice.h.spreads[k] = costates->spreads[k] ? costates->spreads[k][point] : 0;
    }
    Mixture mixture = along(&choice, 0);
    const Action *most = &mixture.first, *few = &mixture.second;
    if (mixture.share > 0.5) most = few, few = &mixture.first, mixture.share = 1 - mixture.share;

    ALL(a, CONTROLS) policy->controls[a * at->size + point] = most->controls.x[a];
    if (PRICED) ALL(k, AXES) policy->costates[k * at->size + point] = most->costates[k];
    if (policy->penalties) policy->penalties[point] = mixture.penalty;
    if (!(mixture.share > 0)) return;
    Minority *minority = policy->minorities + policy->count++;
    *minority = (Minority){point, mixture.parts, mixture.apart, mixture.share};
    ALL(a, CONTROLS) minority->control[a] = few->controls.x[a];
    ALL(k, AXES) minority->costates[k] = few->costates[k];
}

/* Follow the game's rule. Where that pushes into a constrained wall, each control in turn gives way
by Newton's step. */
INLINE void obey_at(Agent *agent, long point, const void *given) {
    const Job *job = given;
    const Points *at = agent->at;
    Controls u;
    place(agent, job->time, point);
    ALL(a, CONTROLS) u.x[a] = agent->coefficients[RULE * RULED + a];
    u = within_ranges(agent, u);
    EACH(k, AXES) if (at->outward[k] && at->outward[k][point]) {
        int outward = at->outward[k][point];
        if (at->constrained[k][outward > 0]) EACH(step, 4 * CONTROLS) {
            Jet terms[TERMS];
            differentiate(agent, u, terms);
            double drift = terms[1 + k].value, slope = terms[1 + k].slope[step % CONTROLS];
            if (!(outward * drift > 0)) break;
            if (slope) u.x[step % CONTROLS] -= drift / slope;
            u = within_ranges(agent, u);
        }
    }
    ALL(a, CONTROLS) job->policy->controls[a * at->size + point] = u.x[a];
}

/* A block's part of an array, or zeros if that is absent. */
INLINE const double *part_of(const double *array, long first) {
    static const double zeros[BLOCK];
    return array ? array + first : zeros;
}

/* Choose at the points of a block that have a plain minimum. List the other points, and give their
number. */
INLINE long choose_plainly(const Points *at, const Job *job, long first, long count, long *left) {
    const Costates *costates = job->costates;
    const Policy *policy = job->policy;
    Block block;
    block.at = at, block.count = count;
    EACH(i, count) {
        Agent agent = {at};
        place(&agent, job->time, first + i);
        ALL(n, COEFFICIENTS) if (n != REST && VARIES[n])
            block.coefficients[n][i] = agent.coefficients[n];
    }
    Agent agent = {at};
    place(&agent, job->time, first);
    ALL(n, COEFFICIENTS) if (!VARIES[n]) block.coefficients[n][0] = agent.coefficients[n];
    ALL(k, MOVES) if (WEIGHED[k]) block.switching[k] = costates->below[k] + first;
    ALL(k, AXES) if (WEIGHED[k]) {
        const double *below = costates->below[k] + first, *floors = part_of(at->floors[k], first);
        const double *above = costates->above[k] ? costates->above[k] + first : below;
        const signed char *outward = at->outward[k], nowhere[BLOCK] = {0};
        if (outward && memcmp(outward + first, nowhere, count)) EACH(i, count) {
            double side = outward[first + i];
            meet(&block, k, i, walled(below[i], above[i], floors[i], side, at->constrained[k]));
        } else EACH(i, count)
            meet(&block, k, i, walled(below[i], above[i], floors[i], 0, at->constrained[k]));
        block.spreads[k] = part_of(costates->spreads[k], first);
    }
    long size = sizeof(double) * count, others = 0;
    if (!CLOSED) ALL(a, CONTROLS) {
        const double *last = QUADRATIC ? NULL : policy->controls + a * at->size;
        memcpy(block.best[a], part_of(last, first), size);
    }
    find_plain_minima(&block);

    ALL(a, CONTROLS) memcpy(policy->controls + a * at->size + first, block.best[a], size);
    if (PRICED) ALL(k, AXES)
        memcpy(policy->costates + k * at->size + first, block.costates[k], size);
    unsigned long long bits[BLOCK], any = 0; /* most blocks have no doubt, which is quick to see */
    memcpy(bits, block.doubts, size);
    EACH(i, count) any |= bits[i];
    if (any) EACH(i, count) if (block.doubts[i]) left[others++] = first + i;
    return others;
}

int choose(const Points *given, long time, const Costates *costates, Policy *policy) {
    const Points at = *given; /* which no store can change, so that loops keep it in registers */
    long left[BLOCK];
    Job job = {time, costates, policy, left};
    policy->count = 0;
    if (policy->penalties) memset(policy->penalties, 0, sizeof(double) * at.size);
    if (RULED && at.obeying) return run(&at, time, at.size, obey_at, &job);
    if (PRICED) EACH(k, MOVES) if (k >= AXES && WEIGHED[k])
        memcpy(policy->costates + k * at.size, costates->below[k], sizeof(double) * at.size);
    for (long first = 0; first < at.size; first += BLOCK) {
        long count = least(at.size - first, BLOCK);
        if (COMPILED) count = choose_plainly(&at, &job, first, count, left);
        else EACH(i, count) left[i] = first + i;
        if (run(&at, time, count, choose_at, &job)) return 1;
    }
    return 0;
}
