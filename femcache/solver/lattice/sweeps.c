/* The two sweeps on the lattice. `game.py` describes the scheme. */

static const double MOST_SUBSTEPS = 1e6; /* in one step: beyond them a solve would seem to hang */

/* A jump of the drift by this share of the fastest is a kink of the value. A smaller share heeds
weaker kinks, and slows coarse meshes. */
static const double KINK = 0.15;

/* Substeps of 1 / rate would keep the masses of jumps non-negative, but not their accuracy. */
static const double JUMPING = 8;

/* The explicit parts of a step. The first are the transport along each axis. */
enum { CARRYING = MOST_AXES, JUMPS, PARTS };

/* Call one of the lattice's functions, unless the sweep has stopped. */
#define CALL(lattice, function, ...) \
    (void)(lattice->status || (lattice->function(__VA_ARGS__) && (lattice->status = FAILED)))

static void copy(const Lattice *lattice, double *target, const double *source) {
    memcpy(target, source, sizeof(double) * lattice->size);
}

static void fetch_ghosts(Lattice *lattice, long axis, const double *field, int which) {
    double *const *ghosts = lattice->lines[axis].ghosts[which];
    if (ghosts[0] || ghosts[1]) CALL(lattice, exchange, axis, field, which);
}

static void over_all_ranks(Lattice *lattice, double *numbers, long count) {
    if (lattice->largest) CALL(lattice, largest, numbers, count);
}

/* Carry `jumping` along a jump into `landed`: a value from its end, or masses to it. */
static void land(Lattice *lattice, long move, int adjoint) {
    if (lattice->landing_time != lattice->time) CALL(lattice, aim, lattice->time);
    lattice->landing_time = lattice->time;
    const Landing *landing = lattice->landings + move;
    CALL(lattice, multiply[adjoint], landing->matrix, lattice->vectors[0], lattice->vectors[1]);
    if (!lattice->status) EACH(n, landing->count) {
        double mass = lattice->jumping[landing->out[n]] / 2; /* each stage is half of a step */
        if (adjoint) lattice->departed[0] += mass, lattice->departed[1] += mass * landing->paid[n];
        else lattice->landed[landing->out[n]] += landing->paid[n];
    }
}

void respond(Lattice *lattice, const Points *at, long time, const double *value) {
    lattice->time = time;
    EACH(k, lattice->moves) {
        double *costates = lattice->costates->below[k];
        if (!costates) continue;
        if (k < lattice->axes) {
            fetch_ghosts(lattice, k, value, FIELD);
            double *above = lattice->costates->above[k], *spreads = lattice->costates->spreads[k];
            find_gradients(lattice->lines + k, value, costates, above, spreads);
            continue;
        }
        const long modes = lattice->modes, *ends = lattice->ends[k];
        if (ends) EACH(mode, modes) for (long i = 0; i < lattice->size; i += modes)
            costates[i + mode] = value[i + ends[mode]] - value[i + mode];
        else {
            copy(lattice, lattice->jumping, value);
            land(lattice, k, 0);
            EACH(i, lattice->size) costates[i] = lattice->landed[i] - value[i];
        }
    }
    meet_exits(lattice, value);
    CALL(lattice, choose, at, time, lattice->costates, lattice->policy);
}

static void take_outcome(Lattice *lattice, const Points *at, long time, const Policy *policy) {
    lattice->time = time;
    CALL(lattice, follow, at, time, policy, lattice->outcome);
    lattice->outcome->rest_known = 1; /* until the next step begins */
}

/* The explicit drift along an axis under the present policy, and its size; or none. */
static const double *drift_along(const Lattice *lattice, long axis) {
    const double *own = lattice->lines[axis].own_drift;
    return own ? own : lattice->outcome->moves[axis];
}

static const double *speed_along(const Lattice *lattice, long axis) {
    const double *own = lattice->lines[axis].own_speed;
    return own ? own : lattice->outcome->speeds[axis];
}

/* Make the best policy for a value the present one, whose outcome the steps take. */
static void adopt(Lattice *lattice, const Points *at, long time, const double *value) {
    respond(lattice, at, time, value);
    take_outcome(lattice, at, time, lattice->policy);
}

/* Add to a field what a jump changes it by. */
static void add_jump(Lattice *lattice, long move, int adjoint, const double *source, double dt,
                     double keep, double *restrict target) {
    const double *rates = lattice->outcome->moves[move];
    const long *ends = lattice->ends[move];
    double *jumping = lattice->jumping, *landed = lattice->landed;
    if (!ends) {
        EACH(i, lattice->size) jumping[i] = adjoint ? dt * rates[i] * source[i] : source[i];
        land(lattice, move, adjoint);
        EACH(i, lattice->size)
            target[i] += (1 - keep) * (adjoint ? 1 : dt * rates[i]) * (landed[i] - jumping[i]);
        return;
    }
    EACH(mode, lattice->modes) {
        long onward = ends[mode] - mode;
        if (onward) for (long i = mode; i < lattice->size; i += lattice->modes) {
            double share = (1 - keep) * dt * rates[i];
            target[i] += share * (adjoint ? -source[i] : source[i + onward] - source[i]);
            if (adjoint) target[i + onward] += share * source[i];
        }
    }
}

/* A stage of Heun's step: target ← keep · target + (1 − keep) · (source + dt · rate).

A value's cost is one part with all moves that a policy has a bearing on. Split, they would amplify
the policy's errors, and fast jumps would not balance the cost. */
static void stage(Lattice *lattice, int part, int adjoint, const double *source, double dt,
                  double keep, double *restrict target) {
    const Outcome *outcome = lattice->outcome;
    if (adjoint && part < MOST_AXES) {
        fetch_ghosts(lattice, part, source, FIELD);
        const double *drift = drift_along(lattice, part);
        move_masses(lattice->lines + part, source, drift, dt, keep, target, lattice->room);
        flow_out(lattice, part, source, dt, keep, target);
        return;
    }
    /* The first pass over the field also sets it. */
    Start start = part == CARRYING ? (Start){keep, outcome->cost, dt} : (Start){keep, source, 0};
    if (!adjoint) EACH(k, lattice->axes) {
        if (part != k && !(part == CARRYING && outcome->moves[k])) continue;
        fetch_ghosts(lattice, k, source, FIELD);
        add_carried(lattice->lines + k, source, drift_along(lattice, k), speed_along(lattice, k),
                    start, dt * (1 - keep), target);
        start = (Start){1, source, 0};
    }
    if (start.keep < 1) EACH(i, lattice->size) target[i] = started(start, source, target, i);
    if (part == CARRYING) carry_out(lattice, source, (1 - keep) * dt, target);
    if (part >= CARRYING) for (long k = lattice->axes; k < lattice->moves; k++)
        add_jump(lattice, k, adjoint, source, dt, keep, target);
}

/* For each explicit part under the present policy, the rate that bounds a substep; or −1 if the
part is not taken. The axes' own drifts are either all that is wanted, or left out. */
static void find_rates(Lattice *lattice, int adjoint, int own, double *rates) {
    const Outcome *outcome = lattice->outcome;
    double *sum = lattice->stage, *negative = rates + PARTS;
    long size = lattice->size, summed = 0;
    long carried = lattice->moves - lattice->axes; /* the moves whose rates add up for a value */
    EACH(k, lattice->axes) carried += outcome->moves[k] != NULL;
    EACH(part, PARTS + 1) rates[part] = -1;
    EACH(k, lattice->axes) if (own ? lattice->lines[k].own_drift : outcome->moves[k]) {
        const double *drift = adjoint ? drift_along(lattice, k) : speed_along(lattice, k);
        double *total = adjoint || own || carried == 1 ? NULL : sum;
        if (total && !summed++) memset(sum, 0, sizeof(double) * size);
        rates[adjoint || own ? k : CARRYING] = add_rates(lattice->lines + k, drift, total);
        if (adjoint) fetch_ghosts(lattice, k, drift, DRIFT);
    }
    if (!own) for (long k = lattice->axes; k < lattice->moves; k++, summed = 1) {
        if (!summed) memset(sum, 0, sizeof(double) * size);
        long below = 0;
        EACH(i, size) sum[i] += JUMPING * outcome->moves[k][i], below += outcome->moves[k][i] < 0;
        if (below) *negative = 1;
    }
    if (summed) rates[adjoint ? JUMPS : CARRYING] = largest_size(sum, size);
    else if (!own && !adjoint) rates[CARRYING] = greatest(0, rates[CARRYING]);
    over_all_ranks(lattice, rates, PARTS + 1);
    if (*negative > 0 && !lattice->status) lattice->status = NEGATIVE_RATE;
}

/* Substeps of 1 / rate and one for the rest, which is continuous in the rate. */
static void take_part(Lattice *lattice, int part, int adjoint, double rate, double dt,
                      double *field) {
    if (rate < 0 || lattice->status) return;
    if (!(rate * dt < MOST_SUBSTEPS)) {
        lattice->status = TOO_FAST;
        return;
    }
    long whole = rate * dt;
    EACH(substep, whole + 1) {
        double length = substep < whole ? 1 / rate : greatest(whole ? dt - whole / rate : dt, 0);
        stage(lattice, part, adjoint, field, length, 0, lattice->stage);
        stage(lattice, part, adjoint, lattice->stage, length, 0.5, field);
    }
}

/* Take the explicit parts in their order, or in the reverse one. */
static void take_parts(Lattice *lattice, const double *rates, int adjoint, int reversed, double dt,
                       double *field) {
    EACH(n, PARTS) {
        int part = reversed ? PARTS - 1 - n : n;
        take_part(lattice, part, adjoint, rates[part], dt, field);
    }
}

static void discount(const Lattice *lattice, double dt, double *value) {
    double factor = exp(-lattice->discount * dt);
    if (factor != 1) EACH(i, lattice->size) value[i] *= factor;
}

/* The middle of a step: the motion that no policy has a bearing on, and the discount. */
static void take_middle(Lattice *lattice, long step, int adjoint, double *field) {
    double dt = lattice->lengths[step], rates[PARTS + 1];
    find_rates(lattice, adjoint, 1, rates);
    int first = (step + adjoint) % 2; /* by turns, which is Strang's splitting over two steps */
    if (first) take_parts(lattice, rates, adjoint, 0, dt, field);
    if (!adjoint) discount(lattice, dt / 2, field);
    absorb(lattice, adjoint, field);
    if (lattice->has_noise) CALL(lattice, implicit, NOISE, step, dt / 2, adjoint, field);
    if (lattice->has_implicit) CALL(lattice, implicit, IMPLICIT, step, dt, adjoint, field);
    if (lattice->has_noise) CALL(lattice, implicit, NOISE_REVERSED, step, dt / 2, adjoint, field);
    absorb(lattice, adjoint, field);
    if (!adjoint) discount(lattice, dt / 2, field);
    if (!first) take_parts(lattice, rates, adjoint, 1, dt, field);
}

/* Take a value backward or masses forward under the present policy, the `k`th of a step's `count`.

By Strang's splitting, the middle lies within a lone policy. Otherwise their number is even, and the
caller takes the middle after half of them. */
static void advance(Lattice *lattice, long step, long k, long count, int adjoint, double *field) {
    double rates[PARTS + 1], dt = lattice->lengths[step] / (count > 1 ? count : 2);
    find_rates(lattice, adjoint, 0, rates);
    take_parts(lattice, rates, adjoint, k % 2, dt, field);
    if (count == 1) {
        take_middle(lattice, step, adjoint, field);
        take_parts(lattice, rates, adjoint, 1, dt, field);
    }
    if (k == count - 1) absorb(lattice, adjoint, field);
}

/* In cells, the fastest drift of the present policy where it jumps from one vertex to the next. */
static double kink_speed(Lattice *lattice) {
    double fastest[MOST_AXES] = {0}, speed = 0, **drifts = lattice->outcome->moves;
    EACH(k, lattice->axes) if (lattice->costates->below[k])
        fastest[k] = largest_size(drifts[k], lattice->size);
    over_all_ranks(lattice, fastest, MOST_AXES);
    EACH(k, lattice->axes) if (lattice->costates->below[k]) {
        const Line *line = lattice->lines + k;
        fetch_ghosts(lattice, k, drifts[k], DRIFT);
        speed = greatest(speed, speed_at_jumps(line, drifts[k], KINK * fastest[k]));
    }
    over_all_ranks(lattice, &speed, 1);
    return speed;
}

/* Give a step room for so many policies. */
static void resize(Lattice *lattice, Step *step, long count) {
    if (count == step->count) return;
    EACH(n, step->count) free(step->policies[n].controls), free(step->policies[n].minorities);
    free(step->policies);
    step->policies = count ? calloc(count, sizeof(Policy)) : NULL;
    step->count = step->policies ? count : 0;
    if (step->count < count) lattice->status = FAILED;
}

/* Copy the present policy. Its minorities lie apart: blocks of one size leave no gaps. */
static void keep(Lattice *lattice, Policy *kept) {
    const Policy *policy = lattice->policy;
    long count = lattice->controls * lattice->size;
    long controls = lattice->single ? (count + 1) / 2 : count;
    long costates = policy->costates ? lattice->moves * lattice->size : 0;
    long minorities = sizeof(Minority) * policy->count;
    double *block = kept->controls ?: malloc(sizeof(double) * (controls + costates));
    free(kept->minorities);
    *kept = (Policy){block, costates ? block + controls : NULL, malloc(minorities), policy->count};
    if (!block || (minorities && !kept->minorities)) {
        lattice->status = FAILED;
        return;
    }
    if (lattice->single) EACH(i, count) ((float *)block)[i] = policy->controls[i];
    else memcpy(block, policy->controls, sizeof(double) * count);
    if (costates) memcpy(kept->costates, policy->costates, sizeof(double) * costates);
    memcpy(kept->minorities, policy->minorities, minorities);
}

/* A policy that was kept, until the next is chosen or recalled. */
static Policy recalled(Lattice *lattice, Policy kept) {
    if (!lattice->single) return kept;
    const float *controls = (const float *)kept.controls;
    kept.controls = lattice->policy->controls;
    EACH(i, lattice->controls * lattice->size) kept.controls[i] = controls[i];
    return kept;
}

void forget(Lattice *lattice) {
    EACH(slot, lattice->slots) resize(lattice, lattice->held + slot, 0);
}

/* Under one policy a kink of the value should move by only half a cell, so a faster one needs more.
Their number never falls from one response to the next, which would make the game jump. */
static int needs_more_policies(Lattice *lattice, long n) {
    double cells = kink_speed(lattice) * lattice->lengths[n];
    long count = cells > 0.5 ? 2 * ceil(least(cells, MOST_SUBSTEPS)) : 1;
    if (count <= lattice->counts[n] || lattice->status) return 0;
    lattice->counts[n] = count;
    CALL(lattice, grow, n);
    return 1;
}

/* Adopt the best policy for the value that its trend foretells a while earlier. */
static void foresee(Lattice *lattice, const Points *at, long time, const double *value,
                    const double *trend, double span) {
    EACH(i, lattice->size) lattice->stage[i] = value[i] + span * trend[i];
    adopt(lattice, at, time, lattice->stage);
}

/* Take a value back under the present policy, and note its trend. */
static void step_value(Lattice *lattice, long n, long k, double *value, double *trend) {
    double per_time = lattice->counts[n] / lattice->lengths[n];
    copy(lattice, trend, value);
    advance(lattice, n, k, lattice->counts[n], 0, value);
    EACH(i, lattice->size) trend[i] = (value[i] - trend[i]) * per_time;
}

static void backward_step(Lattice *lattice, const Points *at, long n, long time, double *value,
                          double *trend, Step *held) {
    const long *count = lattice->counts + n;
    lattice->outcome->rest_known = 0;
    do {
        if (lattice->unforeseen[n]) { /* so a trial finds the trend */
            adopt(lattice, at, time, value);
            copy(lattice, lattice->spare, value);
            step_value(lattice, n, 0, lattice->spare, trend);
        }
        foresee(lattice, at, time, value, trend, lattice->lengths[n] / *count / 2);
    } while (needs_more_policies(lattice, n));
    if (held && !lattice->status) resize(lattice, held, *count);
    for (long k = 0; k < *count && !lattice->status; k++) {
        if (2 * k == *count) take_middle(lattice, n, 0, value);
        if (k) foresee(lattice, at, time, value, trend, lattice->lengths[n] / *count / 2);
        if (held) keep(lattice, held->policies + k);
        step_value(lattice, n, k, value, trend);
    }
}

void backward(Lattice *lattice, const Points *at, long first, long last, long start, double *value,
              double *trend, int keeping) {
    for (long n = last - 1; n >= first && !lattice->status; n--) {
        Step *held = keeping ? lattice->held + n % lattice->slots : NULL;
        backward_step(lattice, at, n, n - start, value, trend, held);
    }
}

void obey(Lattice *lattice, const Points *at, long first, long last, long start, double *value) {
    for (long n = last - 1; n >= first; n--) {
        const Step *step = lattice->held + n % lattice->slots;
        lattice->outcome->rest_known = 0;
        for (long k = 0; k < step->count && !lattice->status; k++) {
            if (2 * k == step->count) take_middle(lattice, n, 0, value);
            Policy policy = recalled(lattice, step->policies[k]);
            take_outcome(lattice, at, n - start, &policy);
            advance(lattice, n, k, step->count, 0, value);
        }
    }
}

void forward(Lattice *lattice, const Points *at, long first, long last, long start, double *masses,
             double *means, const double *weights, double *least_density) {
    /* The mean masses under one policy, and within the whole step. No cost is wanted here. */
    double *between = lattice->spare, *within = lattice->outcome->cost;
    double *no_speeds[MOST_AXES] = {0}, lowest = *least_density;
    const Outcome motion = {.moves = lattice->outcome->moves, .speeds = no_speeds};
    for (long n = first; n < last; n++) {
        const Step *step = lattice->held + n % lattice->slots;
        double *row = means ? means + n * lattice->measured : NULL;
        lattice->time = n - start, lattice->departed = lattice->departures + 2 * n;
        for (long k = 0; k < step->count && !lattice->status; k++) {
            if (2 * k == step->count) take_middle(lattice, n, 1, masses);
            Policy policy = recalled(lattice, step->policies[step->count - 1 - k]);
            CALL(lattice, follow, at, n - start, &policy, &motion);
            copy(lattice, between, masses);
            advance(lattice, n, k, step->count, 1, masses);
            double half = row ? 0.5 / step->count : 0.5;
            EACH(i, lattice->size) {
                between[i] = (between[i] + masses[i]) * half;
                within[i] = (k ? within[i] : 0) + between[i];
            }
            if (row) lattice->measure(at, n - start, &policy, ACTING, between, row);
            else CALL(lattice, observe, n, &policy, between);
            if (row && lattice->itemising)
                lattice->measure(at, n - start, &policy, ITEMISED, between, row);
        }
        if (row) lattice->measure(at, n - start, NULL, RESTING, within, row);
        if (row && lattice->project) CALL(lattice, project, n, within);
        EACH(i, lattice->size) if (masses[i] < lowest * weights[i]) lowest = masses[i] / weights[i];
    }
    *least_density = lowest;
}
