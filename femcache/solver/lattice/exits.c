/* Absorbing walls.

A drift through such a wall meets the gradient towards the exit cost, by a simultaneous
approximation term (Carpenter, Gottlieb and Abarbanel, J. Comput. Phys. 111, 1994). That is of
second order, and its transpose lets mass out. Without noise, those who do not drift through stay.
*/

/* At the present time, what an agent pays at an exit, and whether noise takes everyone there. */
static double exit_cost(const Lattice *lattice, long n) {
    return lattice->exit_table[2 * (lattice->time * lattice->exit_count + n)];
}

static int is_noisy(const Lattice *lattice, long n) {
    Exit exit = lattice->exits[n];
    double away = greatest(0, -exit.outward * lattice->outcome->moves[exit.axis][exit.point]);
    return lattice->exit_table[2 * (lattice->time * lattice->exit_count + n) + 1] > away;
}

/* The value's derivative through the wall. */
static double outward_slope(const Lattice *lattice, long n, const double *value) {
    Exit exit = lattice->exits[n];
    return (2 * exit_cost(lattice, n) - value[exit.point] - value[exit.inner]) * exit.per_edge;
}

static void note_departure(Lattice *lattice, long n, double mass) {
    lattice->departed[0] += mass;
    lattice->departed[1] += mass * exit_cost(lattice, n);
}

/* Give the gradients that a drift through a wall meets. */
static void meet_exits(Lattice *lattice, const double *value) {
    EACH(n, lattice->exit_count) {
        Exit exit = lattice->exits[n];
        double **side = exit.outward > 0 ? lattice->costates->above : lattice->costates->below;
        if (side[exit.axis])
            side[exit.axis][exit.point] = exit.outward * outward_slope(lattice, n, value);
    }
}

/* Add to a stage of a value what the drifts through the walls change it by. */
static void carry_out(const Lattice *lattice, const double *value, double dt, double *target) {
    EACH(n, lattice->exit_count) {
        Exit exit = lattice->exits[n];
        double drift = exit.outward * lattice->outcome->moves[exit.axis][exit.point];
        double outflow = (lattice->outcome->speeds[exit.axis][exit.point] + drift) / 2;
        target[exit.point] += dt * outflow * outward_slope(lattice, n, value);
    }
}

/* Take from a stage of the masses what flows out along an axis. Each stage is half of a step. */
static void flow_out(Lattice *lattice, long axis, const double *masses, double dt, double keep,
                     double *target) {
    EACH(n, lattice->exit_count) if (lattice->exits[n].axis == axis) {
        Exit exit = lattice->exits[n];
        double outflow = greatest(0, exit.outward * lattice->outcome->moves[axis][exit.point]);
        double lost = (1 - keep) * 2 * dt * outflow * exit.per_edge * masses[exit.point];
        target[exit.point] -= lost = least(lost, target[exit.point]);
        note_departure(lattice, n, lost / (1 - keep) / 2);
    }
}

/* Where noise reaches a wall, the value on it is the exit cost, and no mass stays there. */
static void absorb(Lattice *lattice, int adjoint, double *field) {
    EACH(n, lattice->exit_count) if (is_noisy(lattice, n)) {
        long point = lattice->exits[n].point;
        if (adjoint) note_departure(lattice, n, field[point]);
        field[point] = adjoint ? 0 : exit_cost(lattice, n);
    }
}
