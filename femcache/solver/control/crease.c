/* A local minimum over several controls, where Newton's method fails at a corner or a jump.

A limit such as u + v ≤ 1, stated as a penalty, makes a crease that every straight step leaves. So
each control is searched alone, while the later ones adapt to it by searches of their own. That
follows any crease. A search keeps a bracket, and narrows it by the secant of the slopes where the
function is smooth, or else by the meeting point of the two tangents.

A jump is SLANTED if it may read several controls. The scan has points beside any other.
*/

/* Shares of a control's size. Slopes that are differences blur a crease, and need wider ones. */
static const double BLUR = COMPILED ? 4e-16 : 1e-8; /* within which the two sides cannot be told */
static const double BESIDE = COMPILED ? 1e-9 : 1e-6; /* at which each side's slopes are taken */
static const double NUDGE = COMPILED ? 1e-7 : 1e-4;  /* by which the edge of a jump is moved */
/* What a slope that counts as level changes over that size, as a share of the value. */
static const double LEVEL = COMPILED ? 1e-7 : 1e-5;
enum { PROBES = 12 }; /* each pair four times further: more follow a steeper edge, and are slower */

/* Some controls, with the Hamiltonian and its slopes while the later controls adapt. */
typedef struct {
    Controls u;
    double value, slope[CONTROLS];
} Trial;

static Trial settled(const Hamiltonian *h, Controls u, int a, double stride);

static double size_of(const Agent *agent, Controls u, int a) {
    return fabs(u.x[a]) + 1e-3 * RANGE(agent, a);
}

static Controls shifted(const Agent *agent, Controls u, int a, double step) {
    u.x[a] += step;
    return within_ranges(agent, u);
}

/* The trial after a step of one control. */
static Trial moved(const Hamiltonian *h, Controls u, int a, double step) {
    return settled(h, shifted(&h->agent, u, a, step), a + 1, fabs(step) / RANGE(&h->agent, a));
}

/* The trial at some controls. Its differences, if it needs any, are as narrow as can be. */
static Trial tried(const Hamiltonian *h, Controls u) {
    Trial trial = {u};
#if COMPILED
    Jet jet = jet_at(h, u);
    trial.value = jet.value;
    ALL(a, CONTROLS) trial.slope[a] = jet.slope[a];
#else
    Controls points[1 + CONTROLS] = {u};
    double values[1 + CONTROLS];
    ALL(a, CONTROLS) {
        double step = BLUR * size_of(&h->agent, u, a);
        points[1 + a] = shifted(&h->agent, u, a, u.x[a] + step > HIGH(&h->agent, a) ? -step : step);
    }
    values_at(h, 1 + CONTROLS, points, values);
    ALL(n, 1 + CONTROLS) values[n] += parabola(h, points[n]);
    trial.value = values[0];
    ALL(a, CONTROLS) trial.slope[a] = (values[1 + a] - values[0]) / (points[1 + a].x[a] - u.x[a]);
#endif
    return trial;
}

/* Whether a slope is too slight to lead anywhere, or leads only out of the range. */
static int is_level(const Agent *agent, const Trial *trial, int a, double slight) {
    double end = trial->slope[a] > 0 ? LOW(agent, a) : HIGH(agent, a);
    double reach = least(size_of(agent, trial->u, a), fabs(end - trial->u.x[a]));
    return !(fabs(trial->slope[a]) * reach > slight * fabs(trial->value));
}

/* The least trial between the best so far and one that its slope leads towards. */
static Trial narrowed(const Hamiltonian *h, Trial best, Trial far, int a) {
    double size = size_of(&h->agent, best.u, a), bend = 0; /* while secants do well, the last's */
    for (int n = 0; n < MOST_STEPS && !is_level(&h->agent, &best, a, LEVEL / 100); n++) {
        double width = far.u.x[a] - best.u.x[a], length = fabs(width);
        double fall = -best.slope[a] * width, rise = far.slope[a] * width, share = 0.5;
        double tangents = (rise - (far.value - best.value)) / (rise + fall);
        int narrow = length <= 2 * BESIDE * size;
        int smooth = n % 2 == 0 && fabs(tangents - 0.5) < 0.25; /* a parabola's meet halfway */
        if (fall < bend * width * width) share = fall / (bend * width * width);
        else if (rise > 0 && tangents > -1e-3) share = smooth ? fall / (rise + fall) : tangents;
        else if (!SLANTED && (!n || narrow)) share = 0; /* the scan has a point beside this jump */
        /* Only a narrow bracket's tangents are trusted to show that nothing is left to gain. */
        double blur = (narrow ? BLUR : BESIDE) * size;
        if (length <= 2 * blur || (narrow && !(share * fall > 1e-15 * fabs(best.value)))) break;

        double step = copysign(clip(share * length, blur, length - blur), width);
        Trial next = moved(h, best.u, a, step);
        int onward = next.slope[a] * width < 0;
        int halved = fabs(next.slope[a]) < fabs(best.slope[a]) / 2;
        bend = halved ? (next.slope[a] - best.slope[a]) / step : 0;
        /* Where rounding hides which value is lower, the slope still tells. */
        if (!(next.value <= best.value + onward * 1e-14 * fabs(best.value))) far = next, bend = 0;
        else far = onward ? far : best, best = next;
    }
    return best;
}

/* The least trial along one control, near some controls. A stride is a share of a range. */
static Trial searched(const Hamiltonian *h, Controls u, int a, double stride) {
    double step = greatest(stride * RANGE(&h->agent, a), BESIDE * size_of(&h->agent, u, a));
    Trial best = settled(h, u, a + 1, stride);
    /* An earlier control's step may have crossed a jump, beyond which no slope leads back. */
    if (SLANTED && a) EACH(k, PROBES) {
        double reach = least(step * (1 << k / 2 * 2), RANGE(&h->agent, a) / 4);
        Trial probe = moved(h, u, a, k % 2 ? reach : -reach);
        if (probe.value < best.value) best = probe;
    }
    for (; !is_level(&h->agent, &best, a, 0); step *= 4) {
        Trial next = moved(h, best.u, a, copysign(step, -best.slope[a]));
        if (!(next.value <= best.value)) return narrowed(h, best, next, a);
        if (next.slope[a] * best.slope[a] < 0) return narrowed(h, next, best, a);
        best = next;
    }
    return best;
}

/* How far to step to each side of a crease, to clear what the later controls' steps blur. */
static double gap_of(const Agent *agent, Controls u, int a) {
    double share = size_of(agent, u, a) / RANGE(agent, a);
    for (int b = a + 1; b < CONTROLS; b++)
        share = 100 * greatest(share, size_of(agent, u, b) / RANGE(agent, b));
    return BESIDE * share * RANGE(agent, a);
}

/* The least trial over the controls from some one on. */
static Trial settled(const Hamiltonian *h, Controls u, int a, double stride) {
    if (a == CONTROLS) return tried(h, u);
    const Agent *agent = &h->agent;
    Trial best, below, above;
    EACH(attempt, 2) { /* on the very crease a slope may be that of neither side, and mislead */
        best = searched(h, u, a, stride);
        int inside = LOW(agent, a) < best.u.x[a] && best.u.x[a] < HIGH(agent, a);
        if (inside && is_level(agent, &best, a, LEVEL)) return best;
        below = moved(h, best.u, a, -gap_of(agent, best.u, a));
        above = moved(h, best.u, a, gap_of(agent, best.u, a));
        if (!(least(below.value, above.value) < best.value - 1e-13 * fabs(best.value))) break;
        u = below.value < above.value ? below.u : above.u;
    }
    double fall = -below.slope[a], rise = above.slope[a], length = above.u.x[a] - below.u.x[a];
    double smooth = 1e3 * length * (fabs(fall) + fabs(rise)) + 1e-12 * fabs(best.value);
    EACH(b, a) {
        if (SLANTED && fabs(above.value - below.value) > smooth) {
            /* No derivative shows how the edge of a jump moves with the earlier controls. */
            double nudge = NUDGE * size_of(agent, best.u, b);
            nudge = best.u.x[b] + nudge > HIGH(agent, b) ? -nudge : nudge;
            u = shifted(agent, best.u, b, nudge);
            Trial other = searched(h, u, a, fabs(nudge) / RANGE(agent, b));
            best.slope[b] = (other.value - best.value) / nudge;
        } else if (fall > 0 && rise > 0) /* those of the blend of both sides that is level */
            best.slope[b] = (rise * below.slope[b] + fall * above.slope[b]) / (rise + fall);
    }
    return best;
}

/* Go on from where Newton's method has ended, unless the Hamiltonian is level there. At a cusp its
steps are small too, as they are at a corner that differences have blurred. */
static double follow_crease(const Hamiltonian *h, Controls *best, double radius) {
    Trial found = tried(h, *best);
    int level = 1;
    ALL(a, CONTROLS) level &= is_level(&h->agent, &found, a, LEVEL);
    if (!level) found = settled(h, *best, 0, least(16 * radius, 0.02));
    *best = found.u;
    return found.value;
}
