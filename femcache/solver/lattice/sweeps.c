/* The two sweeps of a general agent on the lattice. `general.py` describes the scheme. */

static const double MOST_SUBSTEPS = 1e5; /* in one step: beyond them a solve would seem to hang */

/* A jump of the drift by this share of the fastest is a kink of the value. A smaller share heeds
weaker kinks, and slows coarse meshes. */
static const double KINK = 0.15;

/* Substeps of 1 / rate would keep the masses of switching non-negative, but not their accuracy. */
static const double SWITCHING = 8;

/* The explicit parts of a step, numbered after the transport of masses along each axis. */
enum { CARRYING = MOST_AXES, SWITCHES, PARTS };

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

void respond(Lattice *lattice, const Points *at, long time, const double *value) {
    EACH(k, lattice->moves) {
        double *costates = lattice->costates[k];
        if (!costates) continue;
        if (k < lattice->axes) {
            fetch_ghosts(lattice, k, value, FIELD);
            split_gradients(lattice->lines + k, value, costates, lattice->gaps[k]);
            continue;
        }
        long modes = lattice->modes, end = lattice->switches[2 * (k - lattice->axes) + 1];
        for (long i = 0; i < lattice->size; i += modes)
            EACH(mode, modes) costates[i + mode] = value[i + end] - value[i + mode];
    }
    CALL(lattice, choose, at, time, lattice->costates, lattice->gaps, lattice->policy);
}

/* Make the best policy for a value the present one, whose outcome the steps take. */
static void adopt(Lattice *lattice, const Points *at, long time, const double *value) {
    respond(lattice, at, time, value);
    CALL(lattice, follow, at, time, lattice->policy, lattice->outcome);
}

/* A stage of Heun's step: target ← keep · target + (1 − keep) · (source + dt · rate). */
static void stage(Lattice *lattice, int part, int adjoint, const double *source, double dt,
                  double keep, double *restrict target) {
    const Outcome *outcome = lattice->outcome;
    if (part < MOST_AXES) {
        fetch_ghosts(lattice, part, source, FIELD);
        const double *drift = outcome->moves[part];
        move_masses(lattice->lines + part, source, drift, dt, keep, target, lattice->room);
        return;
    }
    const double *cost = outcome->cost;
    EACH(i, lattice->size) {
        double moved = part == CARRYING ? source[i] + dt * cost[i] : source[i];
        target[i] = (keep ? keep * target[i] : 0) + (1 - keep) * moved;
    }
    dt *= 1 - keep;
    /* A value's transport and cost are one part. Split, they would amplify a policy's errors. */
    if (part == CARRYING) EACH(k, lattice->axes) {
        if (!outcome->moves[k]) continue;
        fetch_ghosts(lattice, k, source, FIELD);
        add_carried(lattice->lines + k, source, outcome->moves[k], outcome->speeds[k], dt, target);
    }
    if (part == SWITCHES) for (long k = lattice->axes; k < lattice->moves; k++) {
        const long *modes = lattice->switches + 2 * (k - lattice->axes);
        long onward = modes[1] - modes[0];
        for (long i = modes[0]; i < lattice->size; i += lattice->modes) {
            double share = dt * outcome->moves[k][i];
            target[i] += share * (adjoint ? -source[i] : source[i + onward] - source[i]);
            if (adjoint) target[i + onward] += share * source[i];
        }
    }
}

/* For each explicit part under the present policy, the rate that bounds a substep; or −1 if the
part is not taken. */
static void find_rates(Lattice *lattice, int adjoint, double *rates) {
    const Outcome *outcome = lattice->outcome;
    double *sum = lattice->stage;
    long size = lattice->size, explicit = 0;
    EACH(part, PARTS + 1) rates[part] = -1;
    if (adjoint) EACH(k, lattice->axes) {
        if (!outcome->moves[k]) continue;
        rates[k] = largest_size(outcome->moves[k], size) / lattice->lines[k].cfl;
        fetch_ghosts(lattice, k, outcome->moves[k], DRIFT);
    }
    if (!adjoint) {
        EACH(k, lattice->axes) if (outcome->moves[k]) {
            double per_cfl = 1 / lattice->lines[k].cfl;
            EACH(i, size) sum[i] = (explicit ? sum[i] : 0) + outcome->speeds[k][i] * per_cfl;
            explicit++;
        }
        rates[CARRYING] = explicit ? largest_size(sum, size) : 0;
    }
    double *negative = rates + PARTS;
    for (long k = lattice->axes; k < lattice->moves; k++) EACH(i, size) {
        sum[i] = (k > lattice->axes ? sum[i] : 0) + outcome->moves[k][i];
        if (outcome->moves[k][i] < 0) *negative = 1;
    }
    if (lattice->moves > lattice->axes) rates[SWITCHES] = SWITCHING * largest_size(sum, size);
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

/* Take a value backward or masses forward under the present policy, by Strang's splitting. */
static void advance(Lattice *lattice, long step, double dt, int adjoint, double *field) {
    double rates[PARTS + 1];
    find_rates(lattice, adjoint, rates);
    EACH(part, SWITCHES) take_part(lattice, part, adjoint, rates[part], dt / 2, field);
    if (lattice->has_noise) CALL(lattice, implicit, NOISE, step, dt / 2, adjoint);
    take_part(lattice, SWITCHES, adjoint, rates[SWITCHES], dt / 2, field);
    if (lattice->has_implicit) CALL(lattice, implicit, IMPLICIT, step, dt, adjoint);
    if (lattice->discount && !adjoint) {
        double factor = exp(-lattice->discount * dt);
        EACH(i, lattice->size) field[i] *= factor;
    }
    take_part(lattice, SWITCHES, adjoint, rates[SWITCHES], dt / 2, field);
    if (lattice->has_noise) CALL(lattice, implicit, NOISE_REVERSED, step, dt / 2, adjoint);
    for (int part = SWITCHES - 1; part >= 0; part--)
        take_part(lattice, part, adjoint, rates[part], dt / 2, field);
}

/* In cells, the fastest drift of the present policy where it jumps from one vertex to the next. */
static double kink_speed(Lattice *lattice) {
    double fastest[MOST_AXES] = {0}, speed = 0, **drifts = lattice->outcome->moves;
    EACH(k, lattice->axes) if (lattice->costates[k])
        fastest[k] = largest_size(drifts[k], lattice->size);
    over_all_ranks(lattice, fastest, MOST_AXES);
    EACH(k, lattice->axes) if (lattice->costates[k]) {
        const Line *line = lattice->lines + k;
        fetch_ghosts(lattice, k, drifts[k], DRIFT);
        speed = greatest(speed, speed_at_jumps(line, drifts[k], KINK * fastest[k]) / line->cfl / 2);
    }
    over_all_ranks(lattice, &speed, 1);
    return speed;
}

/* Give a step room for so many policies. */
static void resize(Lattice *lattice, Step *step, long count) {
    if (count == step->count) return;
    EACH(n, step->count) free(step->policies[n].controls);
    free(step->policies);
    step->policies = count ? calloc(count, sizeof(Policy)) : NULL;
    step->count = step->policies ? count : 0;
    if (step->count < count) lattice->status = FAILED;
}

/* Copy the present policy into one block of memory. */
static void keep(Lattice *lattice, Policy *kept) {
    const Policy *policy = lattice->policy;
    long controls = lattice->controls * lattice->size;
    long costates = policy->costates ? lattice->moves * lattice->size : 0;
    long minorities = sizeof(Minority) * policy->count;
    double *block = realloc(kept->controls, sizeof(double) * (controls + costates) + minorities);
    if (!block) {
        lattice->status = FAILED;
        return;
    }
    Minority *few = (Minority *)(block + controls + costates);
    *kept = (Policy){block, costates ? block + controls : NULL, few, policy->count};
    memcpy(kept->controls, policy->controls, sizeof(double) * controls);
    if (costates) memcpy(kept->costates, policy->costates, sizeof(double) * costates);
    memcpy(kept->minorities, policy->minorities, minorities);
}

void forget(Lattice *lattice) {
    EACH(slot, lattice->slots) resize(lattice, lattice->held + slot, 0);
}

/* Under one policy a kink of the value can move by only one cell, so a faster one needs more. Their
number never falls from one response to the next, which would make the game jump. */
static long count_policies(Lattice *lattice, long n) {
    double cells = kink_speed(lattice) * lattice->lengths[n];
    long count = cells > 1 ? ceil(least(cells, MOST_SUBSTEPS)) : 1;
    if (count > lattice->counts[n]) {
        lattice->counts[n] = count;
        CALL(lattice, grow, n);
    }
    return lattice->counts[n];
}

static void backward_step(Lattice *lattice, const Points *at, long n, long time, double *value,
                          double *trend, Step *held) {
    double dt = lattice->lengths[n], *later = lattice->spare, *middle = lattice->stage;
    long size = lattice->size;
    copy(lattice, later, value);
    if (lattice->unforeseen[n]) { /* so a trial step finds the trend */
        adopt(lattice, at, time, value);
        advance(lattice, n, dt, 0, value);
        EACH(i, size) trend[i] = value[i] - later[i];
        copy(lattice, value, later);
    }
    EACH(i, size) middle[i] = value[i] + trend[i] / 2;
    adopt(lattice, at, time, middle);
    long count = count_policies(lattice, n);
    if (held && !lattice->status) resize(lattice, held, count);

    double *before = trend;
    if (count > 1) EACH(i, size) before[i] = value[i] - trend[i] / count;
    for (long k = 0; k < count && !lattice->status; k++) {
        if (count > 1) {
            EACH(i, size) middle[i] = value[i] + (value[i] - before[i]) / 2;
            adopt(lattice, at, time, middle);
            copy(lattice, before, value);
        }
        if (held) keep(lattice, held->policies + k);
        advance(lattice, n, dt / count, 0, value);
    }
    double stretch = n ? lattice->lengths[n - 1] / dt : 1;
    EACH(i, size) trend[i] = (value[i] - later[i]) * stretch;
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
        for (long k = 0; k < step->count && !lattice->status; k++) {
            CALL(lattice, follow, at, n - start, step->policies + k, lattice->outcome);
            advance(lattice, n, lattice->lengths[n] / step->count, 0, value);
        }
    }
}

void forward(Lattice *lattice, const Points *at, long first, long last, long start, double *masses,
             double *means, const double *weights, double *least_density) {
    double *between = lattice->spare, *no_speeds[MOST_AXES] = {0}, lowest = *least_density;
    const Outcome motion = {NULL, lattice->outcome->moves, no_speeds};
    for (long n = first; n < last; n++) {
        const Step *step = lattice->held + n % lattice->slots;
        for (long k = step->count - 1; k >= 0 && !lattice->status; k--) {
            const Policy *policy = step->policies + k;
            CALL(lattice, follow, at, n - start, policy, &motion);
            copy(lattice, between, masses);
            advance(lattice, n, lattice->lengths[n] / step->count, 1, masses);
            double half = means ? 0.5 / step->count : 0.5;
            EACH(i, lattice->size) between[i] = (between[i] + masses[i]) * half;
            double *row = means ? means + n * lattice->measured : NULL;
            if (row) lattice->measure(at, n - start, policy, between, row);
            else CALL(lattice, observe, n, policy, between);
        }
        EACH(i, lattice->size) if (masses[i] < lowest * weights[i]) lowest = masses[i] / weights[i];
    }
    *least_density = lowest;
}
