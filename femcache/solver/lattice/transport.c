/* Transport along one axis of the lattice, of second order where the fields are smooth.

Gradients and fluxes are upwind, reconstructed with Koren's limiter (in Numerical Methods for
Advection-Diffusion Problems, Vieweg, 1993).
*/

enum { FIELD, DRIFT }; /* the two sets of ghosts */

/* Half of Koren's limiter: third-order where two differences agree, 0 where their signs differ. */
INLINE double koren(double near, double far) {
    double low = least(greatest(near, far), 0), high = greatest(least(near, far), 0);
    return clip((2 * near + far) * (1.0 / 6), low, high);
}

/* The vertices that one vectorised loop takes. That is a layer or, where layers are short, all the
inner layers of a slab. */
typedef struct {
    const Line *line;
    long slab, layer, count;
    /* For the compiler to know: as the line is, and whether no wall is within a layer of it. */
    int narrow, inner;
} Stretch;

/* Take the stretches of a slab, with `beyond` further layers on either side. */
#define ALONG(line, slab, beyond, action, ...)                                                 \
    for (long j = -(beyond), taken; j < line->layers + (beyond); j += taken) {                 \
        int inner = j >= GHOSTS && j < line->layers - GHOSTS;                                  \
        taken = line->narrow && inner ? line->layers - 2 * GHOSTS : 1;                         \
        ALL(kind, 4) if (kind == 2 * line->narrow + inner) action(                             \
            (Stretch){line, slab, j, taken * line->stride, kind / 2, kind % 2}, __VA_ARGS__);  \
    }

INLINE long start_of(Stretch s) { return (s.slab * s.line->layers + s.layer) * s.line->stride; }

/* A field some layers above a stretch, perhaps in another block. A wall's layer repeats. */
INLINE const double *shifted(Stretch s, const double *field, int which, long offset) {
    long j = s.layer + offset, layers = s.line->layers;
    if (s.line->wraps) j = (j + 2 * layers) % layers;
    int above = j >= layers;
    if (j < 0 || above) {
        const double *ghosts = s.line->ghosts[which][above];
        long ghost = s.slab * GHOSTS + (above ? j - layers : j + GHOSTS);
        if (ghosts) return ghosts + ghost * s.line->stride;
        j = above ? layers - 1 : 0;
    }
    return field + (s.slab * layers + j) * s.line->stride;
}

/* An entry of the line's geometry, some layers above a vertex of a stretch. */
#define GEOMETRY(name, offset)                                                     \
    (s.narrow ? s.line->name[(s.layer + GHOSTS + (offset)) * s.line->stride + i] \
              : s.line->name[s.layer + GHOSTS + (offset)])

typedef struct {
    double above, below;
    double spread; /* the gradient's change over half a cell, where it has no kink */
} Gradients;

/* The one-sided gradients at a vertex, from the five layers round it. */
INLINE Gradients gradients(Stretch s, const double **values, long i) {
    double slopes[4], per_dual[3];
    ALL(k, 4) slopes[k] = (values[k + 1][i] - values[k][i]) * GEOMETRY(per_edge, k - 2);
    ALL(k, 3) per_dual[k] = GEOMETRY(per_inner_dual, k - 1);
    double lower = (slopes[1] - slopes[0]) * per_dual[0];
    double upper = (slopes[3] - slopes[2]) * per_dual[2];
    double middle = (slopes[2] - slopes[1]) * per_dual[1];
    /* A wall has no second difference of its own, and takes that of its neighbour. */
    if (!s.inner) {
        middle = per_dual[1] ? middle : lower + upper;
        lower = per_dual[0] ? lower : middle, upper = per_dual[2] ? upper : middle;
    }
    double bend = least(least(fabs(lower), fabs(upper)), fabs(middle));
    return (Gradients){
        slopes[2] - GEOMETRY(edge, 0) * koren(middle, upper),
        slopes[1] + GEOMETRY(edge, -1) * koren(middle, lower),
        bend * (GEOMETRY(edge, -1) + GEOMETRY(edge, 0)) / 4,
    };
}

INLINE void gradients_in(Stretch s, const double *value, double *below, double *above,
                         double *spreads) {
    const double *values[5];
    ALL(k, 5) values[k] = shifted(s, value, FIELD, k - 2);
    long start = start_of(s);
    INDEPENDENT(i, s.count) {
        Gradients found = gradients(s, values, i);
        below[start + i] = found.below, above[start + i] = found.above;
        spreads[start + i] = found.spread;
    }
}

static void find_gradients(const Line *line, const double *value, double *restrict below,
                           double *restrict above, double *restrict spreads) {
    EACH(slab, line->slabs) ALONG(line, slab, 0, gradients_in, value, below, above, spreads);
}

/* A stage begins as keep · target + (1 − keep) · (value + dt · cost). */
typedef struct {
    double keep;
    const double *cost;
    double dt;
} Start;

INLINE double started(Start start, const double *value, const double *target, long i) {
    double old = target[i], kept = start.keep ? start.keep * old : 0;
    return kept + (1 - start.keep) * (value[i] + start.dt * start.cost[i]);
}

INLINE void carry_in(Stretch s, const double *value, const double *drift, const double *speed,
                     Start start, double factor, double *target) {
    const double *values[5];
    ALL(k, 5) values[k] = shifted(s, value, FIELD, k - 2);
    long first = start_of(s);
    INDEPENDENT(i, s.count) {
        Gradients found = gradients(s, values, i);
        double b = drift[first + i], size = speed[first + i];
        double change = factor / 2 * ((size + b) * found.above - (size - b) * found.below);
        target[first + i] = started(start, value, target, first + i) + change;
    }
}

/* target ← start + factor · (the change of a value carried at some drift and speed). */
static void add_carried(const Line *line, const double *value, const double *drift,
                        const double *speed, Start start, double factor, double *restrict target) {
    EACH(slab, line->slabs)
        ALONG(line, slab, 0, carry_in, value, drift, speed, start, factor, target);
}

/* The mass that leaves each vertex in a time dt, upward and downward: at most what is there. */
INLINE void outflow_in(Stretch s, const double *masses, const double *drift, double dt, double *up,
                       double *down) {
    const double *m[3], *b[3];
    ALL(k, 3) m[k] = shifted(s, masses, FIELD, k - 1), b[k] = shifted(s, drift, DRIFT, k - 1);
    long start = s.layer * s.line->stride;
    INDEPENDENT(i, s.count) {
        double flux[3], per_below = GEOMETRY(per_edge, -1), per_above = GEOMETRY(per_edge, 0);
        ALL(k, 3) flux[k] = b[k][i] * m[k][i] * (dt * GEOMETRY(per_dual, k - 1));
        double below = (flux[1] - flux[0]) * per_below, above = (flux[2] - flux[1]) * per_above;
        double rising = clip(flux[1] + GEOMETRY(edge, 0) * koren(above, below), 0, m[1][i]);
        double sinking = GEOMETRY(edge, -1) * koren(below, above) - flux[1];
        sinking = clip(sinking, 0, m[1][i] - rising);
        up[start + i] = s.inner || per_above * GEOMETRY(per_dual, 0) > 0 ? rising : 0;
        down[start + i] = s.inner || per_below * GEOMETRY(per_dual, 0) > 0 ? sinking : 0;
    }
}

/* The flux has no slope beyond a wall, so what leaves one is limited by the next slope inside. */
static void outflow_from_wall(Stretch s, int inward, const double *masses, const double *drift,
                              double dt, double *out) {
    const double *m[3], *b[3];
    ALL(k, 3) m[k] = shifted(s, masses, FIELD, k * inward);
    ALL(k, 3) b[k] = shifted(s, drift, DRIFT, k * inward);
    long first = inward > 0 ? 0 : -1;
    EACH(i, s.count) {
        double flux[3];
        ALL(k, 3) flux[k] = inward * b[k][i] * m[k][i] * (dt * GEOMETRY(per_dual, k * inward));
        double near = (flux[1] - flux[0]) * GEOMETRY(per_edge, first);
        double far = (flux[2] - flux[1]) * GEOMETRY(per_edge, first + inward);
        double found = flux[0] + GEOMETRY(edge, first) * koren(near, far);
        out[s.layer * s.line->stride + i] = clip(found, 0, m[0][i]);
    }
}

/* target ← keep · target + (1 − keep) · (masses, moved for dt). No mass becomes negative.
`room` holds two slabs, each with a further layer on either side. */
static void move_masses(const Line *line, const double *masses, const double *drift, double dt,
                        double keep, double *restrict target, double *restrict room) {
    long stride = line->stride, size = line->layers * stride;
    double *up = room + stride, *down = up + size + 2 * stride;
    EACH(slab, line->slabs) {
        ALONG(line, slab, 1, outflow_in, masses, drift, dt, up, down);
        EACH(upper, 2) if (!line->wraps && !line->ghosts[FIELD][upper]) {
            Stretch wall = {line, slab, upper * (line->layers - 1), stride, line->narrow};
            outflow_from_wall(wall, upper ? -1 : 1, masses, drift, dt, upper ? down : up);
        }
        const double *before = masses + slab * size;
        double *after = target + slab * size;
        INDEPENDENT(i, size) {
            double mass = before[i] - up[i] - down[i] + up[i - stride] + down[i + stride];
            mass = (keep ? keep * after[i] : 0) + (1 - keep) * mass;
            after[i] = fabs(mass) <= 1e-200 ? 0 : mass; /* subnormal numbers are slow */
        }
    }
}

/* Sizes are ordered as their bits are, with NaN last. A maximum of integers can be vectorised. */
typedef union {
    double number;
    long long bits;
} Size;

INLINE Size larger(Size size, double number) {
    Size other = {fabs(number)};
    return (Size){.bits = other.bits > size.bits ? other.bits : size.bits};
}

/* The largest size among some numbers; infinite if any is NaN. */
static double largest_size(const double *numbers, long count) {
    Size largest;
    long long most = 0;
    EACH(i, count) {
        long long bits = (Size){fabs(numbers[i])}.bits;
        most = bits > most ? bits : most;
    }
    largest.bits = most;
    return isnan(largest.number) ? INFINITY : largest.number;
}

INLINE void rates_in(Stretch s, const double *drift, double *sums, Size *largest) {
    long start = start_of(s);
    INDEPENDENT(i, s.count) {
        double per_length = greatest(GEOMETRY(per_edge, -1), GEOMETRY(per_edge, 0));
        double rate = 2 * drift[start + i] * per_length;
        *largest = larger(*largest, rate);
        if (sums) sums[start + i] += rate;
    }
}

/* The largest of the rates that bound a substep, which are also added to any `sums`. A limited
gradient at most doubles a flux, so half a cell keeps every mass non-negative. */
static double add_rates(const Line *line, const double *drift, double *restrict sums) {
    Size largest = {0};
    if (sums) EACH(slab, line->slabs) ALONG(line, slab, 0, rates_in, drift, sums, &largest)
    else EACH(slab, line->slabs) ALONG(line, slab, 0, rates_in, drift, NULL, &largest)
    return isnan(largest.number) ? INFINITY : largest.number;
}

INLINE void jumps_in(Stretch s, const double *drift, double jump, Size *speed) {
    const double *here = shifted(s, drift, DRIFT, 0), *ahead = shifted(s, drift, DRIFT, 1);
    EACH(i, s.count) {
        double inner = GEOMETRY(per_inner_dual, 0) * GEOMETRY(per_inner_dual, 1);
        double change = inner ? fabs(here[i] - ahead[i]) : 0;
        double cells = greatest(fabs(here[i]), fabs(ahead[i])) * GEOMETRY(per_edge, 0);
        *speed = larger(*speed, change > jump ? cells : 0);
    }
}

/* In cells, the fastest drift at the ends of inner edges along which it jumps by over `jump`. */
static double speed_at_jumps(const Line *line, const double *drift, double jump) {
    Size speed = {0};
    EACH(slab, line->slabs) ALONG(line, slab, 0, jumps_in, drift, jump, &speed);
    return speed.number;
}
