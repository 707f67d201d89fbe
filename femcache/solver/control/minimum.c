/* The global minimum of cost + Σ move · costate over a box of up to three controls, at one point.

A scan of the box finds the wells, and the two deepest are each refined by Newton's method in a
trust region (Nocedal and Wright, Numerical Optimization, 2006, chapter 4). A convex quadratic cost
with affine moves needs no scan, and nor does an agent that offers its minimiser. If such a cost is
SEPARABLE, with no product of two controls, one step of Newton's ends at the minimum in the box.
Where several controls meet a corner or a jump, `crease.c` goes on.

A best control that jumped with the costates would keep the search for an equilibrium from ending.
So agents mix two wells that nearly tie, and a cost that is nearly linear is given some curvature.
A tie is measured by the terms at the point itself, so that nothing elsewhere has a bearing on it.
*/

enum { AROUND = CONTROLS == 1 ? 3 : CONTROLS == 2 ? 9 : 27 }; /* a point of it, with itself */
enum { MOST_STEPS = 100 };   /* backtracking to a corner in a wide box needs about half of these */
enum { MOST_SWEEPS = 12 };   /* of coordinate descent, which take as long as trying every face */
enum { MOST_FAILURES = 6 };  /* of Newton's steps in several controls: a smooth cost has fewer */
static const double TOLERANCE = 1e-5; /* of the last step, which squares it */
static const double FLAT = 1e-200;    /* the least curvature, so that a linear control goes far */

typedef struct {
    Agent agent;
    double costates[MOVES], spreads[AXES];
    double added[CONTROLS]; /* the curvature of a parabola that is 0 at both ends of the range */
} Hamiltonian;

typedef struct {
    Controls best, second;
    double excess; /* the second's value over the best's; infinite where there is only one */
} Wells;

INLINE double parabola(const Hamiltonian *h, Controls u) {
    double sum = 0;
    ALL(a, CONTROLS)
        sum += h->added[a] / 2 * (u.x[a] - LOW(&h->agent, a)) * (u.x[a] - HIGH(&h->agent, a));
    return sum;
}

/* The Hamiltonian of some terms, without the part that no control changes. */
INLINE double value_of(const Hamiltonian *h, const double *terms) {
    double value = terms[0];
    ALL(k, MOVES) if (STEERED[k]) value += terms[1 + k] * h->costates[k];
    return value;
}

/* Python answers all of the sets at once. In C, one loop for the whole can be vectorised. */
INLINE void values_at(const Hamiltonian *h, int count, const Controls *u, double *values) {
#if COMPILED
    EACH(n, count) {
        double terms[TERMS];
        evaluate(&h->agent, 1, u[n].x, terms);
        values[n] = value_of(h, terms);
    }
#else
    double terms[count][TERMS];
    evaluate(&h->agent, count, u->x, terms[0]);
    EACH(n, count) values[n] = value_of(h, terms[n]);
#endif
}

/* The Hamiltonian's jet, from those of the terms. */
INLINE Jet combined(const Hamiltonian *h, const Jet *terms) {
    Jet sum = terms[0];
    ALL(k, MOVES) if (STEERED[k]) {
        sum.value += h->costates[k] * terms[1 + k].value;
        ALL(a, CONTROLS) {
            sum.slope[a] += h->costates[k] * terms[1 + k].slope[a];
            ALL(b, CONTROLS) if (!QUADRATIC)
                sum.curvature[a][b] += h->costates[k] * terms[1 + k].curvature[a][b];
        }
    }
    ALL(a, CONTROLS) sum.curvature[a][a] += FLAT;
    return sum;
}

/* The terms' jets. A derivative can overflow where its formula does not, as that of a root at 0. */
INLINE void terms_at(const Hamiltonian *h, Controls u, Jet *terms) {
    differentiate(&h->agent, u, terms);
    if (!COMPILED || QUADRATIC) return;
    Jet jet = combined(h, terms);
    double sum = 0;
    ALL(a, CONTROLS) sum += jet.slope[a] + jet.curvature[a][a];
    if (!isfinite(sum)) take_differences(&h->agent, u, terms);
}

/* The Hamiltonian's jet, with the parabola. */
OUTLINE Jet jet_at(const Hamiltonian *h, Controls u) {
    Jet terms[TERMS];
    terms_at(h, u, terms);
    Jet jet = combined(h, terms);
    jet.value += parabola(h, u);
    ALL(a, CONTROLS) {
        jet.slope[a] += h->added[a] * (u.x[a] - (LOW(&h->agent, a) + HIGH(&h->agent, a)) / 2);
        jet.curvature[a][a] += h->added[a];
    }
    return jet;
}

/* A jet after Gauss's elimination: each control's row holds while the earlier ones adapt to it. */
INLINE Jet eliminated(Jet jet) {
    ALL(a, CONTROLS) ALL(b, CONTROLS) if (b > a && !SEPARABLE) {
        double factor = jet.curvature[b][a] / jet.curvature[a][a];
        jet.slope[b] -= factor * jet.slope[a];
        ALL(c, CONTROLS) jet.curvature[b][c] -= factor * jet.curvature[a][c];
    }
    return jet;
}

/* The curvature that a control lacks. With it, a tie takes the control across half of its range. */
INLINE double lacking(const Hamiltonian *h, Controls u, const Jet *terms, const Jet *jet, int a) {
    double size[CONTROLS], smoothing = h->agent.at->smoothing, moving = 0;
#if COMPILED
    sizes(h->agent.coefficients, u.x, size);
#else
    size[a] = fabs(terms->slope[a]);
#endif
    ALL(k, MOVES) if (STEERED[k]) moving += fabs(h->costates[k] * terms[1 + k].slope[a]);
    moving *= smoothing;
    ALL(k, AXES) if (STEERED[k]) moving += h->spreads[k] * fabs(terms[1 + k].slope[a]);
    double width = smoothing * size[a] + moving, per_range = 1 / RANGE(&h->agent, a);
    double lack = width * per_range - greatest(jet->curvature[a][a], 0);
    lack = (fabs(jet->slope[a]) < width) & (lack > 0) & (lack < INFINITY) ? lack : 0;
    if (!a || SEPARABLE) return lack;
    /* Earlier controls may be substitutes for it. The cost's terms do not measure that tie, as a
    steep penalty would swamp it. */
    Jet rest = eliminated(*jet);
    double fading = clip(2 - 2 * fabs(rest.slope[a]) / moving, 0, 1);
    return greatest(fading * (moving * per_range - greatest(rest.curvature[a][a], 0)), lack);
}

/* Whether a jet is convex, and not so nearly flat that coordinate descent would crawl. */
INLINE int is_convex(const Jet *jet) {
    Jet rest = eliminated(*jet);
    int convex = 1;
    ALL(a, CONTROLS) convex &= rest.curvature[a][a] > 1e-6 * fabs(jet->curvature[a][a]);
    return convex;
}

/* Where Newton's step leads from some controls. */
INLINE Controls newton_point(Jet jet, Controls u) {
    Controls step;
    jet = eliminated(jet);
    ALL(back, CONTROLS) {
        int a = CONTROLS - 1 - back;
        ALL(b, CONTROLS) if (b > a && !SEPARABLE) jet.slope[a] += jet.curvature[a][b] * step.x[b];
        step.x[a] = -jet.slope[a] * (1 / jet.curvature[a][a]); /* which a loop may share */
        u.x[a] += step.x[a];
    }
    return u;
}

/* How far two sets of controls are apart, as a share of the ranges. */
INLINE double distance(const Agent *agent, Controls first, Controls second) {
    double largest = 0;
    ALL(a, CONTROLS) largest = greatest(largest, fabs(first.x[a] - second.x[a]) / RANGE(agent, a));
    return largest;
}

/* Whether a step is small beside the controls themselves, however wide their ranges are. */
INLINE int is_small(const Agent *agent, Controls from, Controls to, double tolerance) {
    int small = 1;
    ALL(a, CONTROLS) {
        double room = least(to.x[a] - LOW(agent, a), HIGH(agent, a) - to.x[a]);
        double blur = (COMPILED ? 1e-8 : 1e-4) * RANGE(agent, a);
        /* Beside a logarithm's pole at an end, Newton's steps are small and still growing. */
        double size = least(fabs(to.x[a]) + blur, room + (COMPILED ? 1e-6 : 1) * blur);
        small &= fabs(to.x[a] - from.x[a]) <= tolerance * size;
    }
    return small;
}

/* The least point of a jet's quadratic in a box, among the level points of all its faces. */
OUTLINE Controls least_on_faces(const Jet *jet, Controls u, Controls low, Controls high) {
    Controls best = u;
    double lowest = 0;
    EACH(face, AROUND) {
        Jet free = *jet;
        Controls start = u;
        int ends[3] = {face % 3, face / 3 % 3, face / 9};
        EACH(a, CONTROLS) if (ends[a]) start.x[a] = ends[a] == 1 ? low.x[a] : high.x[a];
        EACH(a, CONTROLS) EACH(b, CONTROLS) {
            free.slope[a] += jet->curvature[a][b] * (start.x[b] - u.x[b]);
            if (ends[a] || ends[b]) free.curvature[a][b] = a == b;
        }
        EACH(a, CONTROLS) if (ends[a]) free.slope[a] = 0;
        Controls found = newton_point(free, start);
        double value = 0;
        EACH(a, CONTROLS) {
            double slope = jet->slope[a];
            EACH(b, CONTROLS) slope += jet->curvature[a][b] * (found.x[b] - u.x[b]) / 2;
            value += slope * (found.x[a] - u.x[a]);
            if (!(low.x[a] <= found.x[a] && found.x[a] <= high.x[a])) value = NAN;
        }
        if (value < lowest) best = found, lowest = value;
    }
    return best;
}

/* The minimum of a jet at some controls, in the box and within a share of the ranges from them. */
OUTLINE Controls model_minimum(const Agent *agent, const Jet *jet, Controls u, double radius) {
    Controls low, high, found = u;
    ALL(a, CONTROLS) {
        low.x[a] = greatest(u.x[a] - radius * RANGE(agent, a), LOW(agent, a));
        high.x[a] = least(u.x[a] + radius * RANGE(agent, a), HIGH(agent, a));
    }
    if (CONTROLS > 1 && is_convex(jet)) {
        Controls free = newton_point(*jet, u);
        int inside = 1;
        ALL(a, CONTROLS) inside &= low.x[a] <= free.x[a] && free.x[a] <= high.x[a];
        if (inside) return free;
    }
    /* One control at a time, until none moves. Where it is concave, that leads to the edge. */
    EACH(sweep, MOST_SWEEPS) {
        Controls before = found;
        ALL(a, CONTROLS) {
            double slope = jet->slope[a];
            ALL(b, CONTROLS) slope += jet->curvature[a][b] * (found.x[b] - u.x[b]);
            double wanted = found.x[a] - slope / greatest(jet->curvature[a][a], FLAT);
            found.x[a] = clip(wanted, low.x[a], high.x[a]);
        }
        if (CONTROLS == 1 || is_small(agent, before, found, 1e-12)) return found;
    }
    return least_on_faces(jet, u, low, high);
}

static double follow_crease(const Hamiltonian *h, Controls *best, double radius); /* crease.c */

/* Go from a start to a local minimum, and give its value. */
OUTLINE double descend(const Hamiltonian *h, Controls *best, double radius) {
    const Agent *agent = &h->agent;
    double lowest = INFINITY;
    Controls trial = *best;
    int failures = 0;
    EACH(step, MOST_STEPS) {
        Jet jet = jet_at(h, trial);
        if (!(jet.value <= lowest + 1e-14 * fabs(jet.value))) { /* it is worse, so go back */
            trial = between(*best, trial, 0.25);
            radius = distance(agent, trial, *best);
            if (CONTROLS > 1 && ++failures == MOST_FAILURES) break;
            if (is_small(agent, *best, trial, TOLERANCE / 1000)) break;
            continue;
        }
        *best = trial;
        lowest = jet.value;
        trial = model_minimum(agent, &jet, trial, radius);
        double size = distance(agent, trial, *best);
        if (size < radius / 2 && is_small(agent, *best, trial, TOLERANCE)) {
            *best = trial;
            break;
        }
        radius = greatest(radius, least(2 * size, 0.5));
    }
    return CONTROLS > 1 ? follow_crease(h, best, radius) : lowest;
}

/* The two deepest local minima from one or two starts. */
static Wells refined(const Hamiltonian *h, int count, Controls first, Controls second) {
    double radius = 1.0 / (UNMARKED - 1), lowest = descend(h, &first, radius);
    double other = count > 1 ? descend(h, &second, radius) : INFINITY;
    Wells wells = other < lowest ? (Wells){second, first} : (Wells){first, second};
    wells.excess = is_small(&h->agent, first, second, 1e-3) ? INFINITY : fabs(other - lowest);
    return wells;
}

/* Along each control, the points of the scan in rising order. */
typedef struct {
    double lines[CONTROLS][SCAN];
} Scan;

INLINE Scan scan_of(const Agent *agent) {
    Scan scan;
    ALL(a, CONTROLS) {
        double *line = scan.lines[a], low = LOW(agent, a), high = HIGH(agent, a);
        EACH(n, UNMARKED) line[n] = least(low + (high - low) * agent->at->scans[a][n], high);
        EACH(k, MARKS) {
            double mark = agent->coefficients[MARKED + k * CONTROLS + a];
            int fresh = low < mark && mark < high;
            EACH(n, UNMARKED + k) fresh &= mark != line[n];
            if (!fresh) mark = low + (high - low) * (k + 0.618) / (MARKS + 1); /* any other place */
            long n = UNMARKED + k;
            for (; n > 0 && line[n - 1] > mark; n--) line[n] = line[n - 1];
            line[n] = mark;
        }
    }
    return scan;
}

INLINE Controls scan_point(const Scan *scan, int n) {
    Controls u;
    for (int a = CONTROLS - 1; a >= 0; a--, n /= SCAN) u.x[a] = scan->lines[a][n % SCAN];
    return u;
}

static int neighbour(int n, int way) {
    int other = 0;
    for (int stride = 1; stride < SCANNED; stride *= SCAN, way /= 3)
        other += stride * (int)clip(n / stride % SCAN + way % 3 - 1, 0, SCAN - 1);
    return other;
}

/* Whether no neighbour in the scan is lower. Of equal ones, only the first counts. */
static int is_well(const double *values, int n) {
    EACH(way, AROUND) {
        int other = neighbour(n, way);
        if (values[other] < values[n] || (values[other] == values[n] && other < n)) return 0;
    }
    return 1;
}

/* The best controls are NaN if any value is. */
OUTLINE Wells scanned(const Hamiltonian *h) {
    Controls points[SCANNED], starts[2];
    double values[SCANNED], depths[2] = {INFINITY, INFINITY};
    const Scan scan = scan_of(&h->agent);
    EACH(n, SCANNED) points[n] = scan_point(&scan, n);
    values_at(h, SCANNED, points, values);
    starts[0] = starts[1] = points[0];
    EACH(n, SCANNED) {
        if (isnan(values[n])) {
            ALL(a, CONTROLS) starts[0].x[a] = NAN;
            return (Wells){starts[0], starts[0], INFINITY};
        }
        /* Most points fail against the next one, which is quick to see. */
        if (n % SCAN < SCAN - 1 && values[n + 1] < values[n]) continue;
        if (!(values[n] < depths[1]) || !is_well(values, n)) continue;
        int rank = values[n] >= depths[0];
        if (!rank) starts[1] = starts[0], depths[1] = depths[0];
        starts[rank] = points[n];
        depths[rank] = values[n];
    }
    return refined(h, 1 + (depths[1] < INFINITY), starts[0], starts[1]);
}

/* The agent's own answer, given the jets of its moves, which are affine. */
INLINE Controls offered(const Hamiltonian *h, const Jet *terms) {
    Controls u = {{0}};
#if OFFERED
    double slope = 0;
    ALL(k, MOVES) if (STEERED[k]) slope += h->costates[k] * terms[1 + k].slope[0];
    minimiser(h->agent.coefficients, slope, u.x);
#endif
    return within_ranges(&h->agent, u);
}

/* The two deepest wells. This sets the parabola. */
static Wells wells_of(Hamiltonian *h) {
    const Agent *agent = &h->agent;
    Controls idle = within_ranges(agent, (Controls){{0}});
    Wells wells = {idle, idle, INFINITY};
    Jet terms[TERMS], jet;
    ALL(a, CONTROLS) h->added[a] = 0;
    if (QUADRATIC || OFFERED) {
        differentiate(agent, idle, terms);
        jet = combined(h, terms);
    }
    if (OFFERED) return (Wells){offered(h, terms), idle, INFINITY};
    int convex = QUADRATIC && is_convex(&jet), lacks = 0;
    if (convex && SEPARABLE && CONTROLS > 1)
        wells.best = within_ranges(agent, newton_point(jet, idle));
    else if (convex) wells.best = model_minimum(agent, &jet, idle, 1);
    else wells = scanned(h);
    if (!agent->at->smoothing) return wells;

    terms_at(h, wells.best, terms);
    jet = combined(h, terms);
    ALL(a, CONTROLS) lacks |= (h->added[a] = lacking(h, wells.best, terms, &jet, a)) > 0;
    return lacks ? refined(h, 1 + (wells.excess < INFINITY), wells.best, wells.second) : wells;
}
