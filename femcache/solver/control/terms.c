/* The cost and the moves of an agent at one point, for any controls.

The generated code above has the game's sizes. Its flags say which moves a control changes
(STEERED), which the scheme does not take apart (MOVING) and which have a costate (WEIGHED), and
which coefficients read the state (VARIES). It has these functions:

    prepare   the coefficients at a point: all that reads no control
    formulas  the terms, which are the cost and then each move
    jets      the terms with their first and second derivatives
    sizes     the cost's slopes, if none of their sums cancelled
    minimiser the best control for a slope, if the agent has OFFERED one
    measured  the formulas whose means close the game, and then those of the fields
    itemised  the named costs

If the formulas have no C, then Python evaluates the terms. It can do that quickly only for many
points at once. So a task runs until it lacks an answer, leaves a request and is abandoned. Once the
requests of a whole block are answered, each task starts again, and reads the answers from its tape.
*/

enum { TERMS = 1 + MOVES };

/* The points of the scan along each control, and in all. All agents share those that are UNMARKED.
The MARKS lie where the graph shows that a formula may jump, turn or peak. */
enum { SCAN = UNMARKED + MARKS };
enum { SCANNED = CONTROLS == 1 ? SCAN : CONTROLS == 2 ? SCAN * SCAN : SCAN * SCAN * SCAN };

/* A function of the controls near a point. */
typedef struct {
    double value, slope[CONTROLS], curvature[CONTROLS][CONTROLS];
} Jet;

typedef struct Tape Tape;

typedef struct {
    const Points *at;
    long point;
    double coefficients[COEFFICIENTS];
    Tape *tape;
} Agent;

typedef void Task(Agent *agent, long number, const void *job);

/* The first coefficients. `REST` is the part of the cost that no control changes. */
enum { REST, LOWS, HIGHS = LOWS + CONTROLS, RULE = HIGHS + CONTROLS /* if it is RULED */ };
enum { MARKED = RULE + RULED * CONTROLS };  /* the MARKS, by mark and control */
enum { BENDS = MARKED + MARKS * CONTROLS }; /* if BOUNDED, each term's least and most curvature */

typedef struct {
    double x[CONTROLS];
} Controls;

#define LOW(agent, a) ((agent)->coefficients[LOWS + (a)])
#define HIGH(agent, a) ((agent)->coefficients[HIGHS + (a)])
#define RANGE(agent, a) (HIGH(agent, a) - LOW(agent, a))

INLINE Controls within_ranges(const Agent *agent, Controls u) {
    ALL(a, CONTROLS) u.x[a] = clip(u.x[a], LOW(agent, a), HIGH(agent, a));
    return u;
}

/* The controls a share of the way from some to others. */
INLINE Controls between(Controls first, Controls second, double share) {
    ALL(a, CONTROLS) first.x[a] += share * (second.x[a] - first.x[a]);
    return first;
}

INLINE void place(Agent *agent, long time, long point) {
    agent->point = point;
    prepare(agent->at, time, point, agent->coefficients);
}

#if COMPILED

/* Points at a time: long loops against the processor's caches, and the stack. */
enum { BLOCK = TERMS + COEFFICIENTS + SCANNED / 2 < 500 ? 128 : 4 };

/* The terms of some sets of controls. */
INLINE void evaluate(const Agent *agent, int count, const double *controls, double *terms) {
    EACH(k, count) formulas(agent->coefficients, controls + k * CONTROLS, terms + k * TERMS);
}

/* The terms with their derivatives. */
INLINE void differentiate(const Agent *agent, Controls u, Jet *terms) {
    double found[TERMS][1 + CONTROLS][1 + CONTROLS];
    jets(agent->coefficients, u.x, found[0][0]);
    ALL(k, TERMS) {
        terms[k].value = found[k][0][0];
        ALL(a, CONTROLS) {
            terms[k].slope[a] = found[k][0][1 + a];
            ALL(b, CONTROLS) terms[k].curvature[a][b] = found[k][1 + a][1 + b];
        }
    }
}

/* Do some tasks, in any order. */
INLINE int run(const Points *at, long time, long count, Task *task, const void *job) {
    for (long number = 0; number < count; number++) {
        Agent agent;
        agent.at = at;
        task(&agent, number, job);
    }
    return 0;
}

#else

/* A task's requests at once, and the tasks at a time: fewer calls to Python against memory. */
enum { MOST_REQUESTS = SCANNED > 125 ? SCANNED : 125 };
enum { BLOCK = 1 + 32768 * 125 / MOST_REQUESTS / (8 + TERMS) };

struct Tape {
    double *terms;
    long answered, read; /* sets of terms */
    long asked;          /* this task's requests in this round */
    double *requests;    /* where it leaves their controls */
    long point;
    jmp_buf *abandon;
};

static void evaluate(const Agent *agent, int count, const double *controls, double *terms) {
    Tape *tape = agent->tape;
    if (tape->read == tape->answered) {
        memcpy(tape->requests, controls, sizeof(double) * count * CONTROLS);
        tape->asked = count;
        tape->point = agent->point;
        _longjmp(*tape->abandon, 1);
    }
    memcpy(terms, tape->terms + tape->read * TERMS, sizeof(double) * count * TERMS);
    tape->read += count;
}

#define differentiate take_differences

/* Whether a task has had all the answers that it needs. */
static int attempt(const Points *at, Tape *tape, Task *task, long number, const void *job) {
    jmp_buf abandon;
    Agent agent = {.at = at, .tape = tape};
    tape->read = 0;
    tape->abandon = &abandon;
    if (_setjmp(abandon)) return 0;
    task(&agent, number, job);
    return 1;
}

static int run(const Points *at, long time, long count, Task *task, const void *job) {
    long room = MOST_REQUESTS * (count < BLOCK ? count + 1 : BLOCK);
    long *points = malloc(sizeof(long) * room), waiting[BLOCK];
    double *controls = malloc(sizeof(double) * room * CONTROLS);
    double *terms = malloc(sizeof(double) * room * TERMS);
    Tape *tapes = calloc(room / MOST_REQUESTS, sizeof(Tape));
    int failed = !(points && controls && terms && tapes);
    for (long first = 0; first < count && !failed; first += BLOCK) {
        long left = count - first < BLOCK ? count - first : BLOCK;
        EACH(k, left) tapes[waiting[k] = k].answered = 0;
        while (!failed) {
            long requests = 0, abandoned = 0;
            EACH(k, left) {
                Tape *tape = tapes + waiting[k];
                tape->requests = controls + requests * CONTROLS;
                if (attempt(at, tape, task, first + waiting[k], job)) continue;
                EACH(n, tape->asked) points[requests++] = tape->point;
                waiting[abandoned++] = waiting[k];
            }
            if (!(left = abandoned)) break;
            failed = at->ask(time, requests, points, controls, terms);
            const double *answer = terms;
            for (long k = 0; k < left && !failed; k++) {
                Tape *tape = tapes + waiting[k];
                long size = sizeof(double) * TERMS;
                double *longer = realloc(tape->terms, size * (tape->answered + tape->asked));
                if ((failed = !longer)) break;
                tape->terms = longer;
                memcpy(longer + tape->answered * TERMS, answer, size * tape->asked);
                tape->answered += tape->asked;
                answer += tape->asked * TERMS;
            }
        }
    }
    if (tapes) EACH(k, room / MOST_REQUESTS) free(tapes[k].terms);
    free(tapes);
    free(terms);
    free(controls);
    free(points);
    return failed;
}

#endif

/* The terms with their derivatives as differences, about a centre that keeps within the ranges. */
OUTLINE void take_differences(const Agent *agent, Controls u, Jet *terms) {
    /* The point, the centre, a step up and down along each control, and one up along each pair. */
    enum { CENTRE = 1, UP, DOWN = UP + CONTROLS, PAIRS = DOWN + CONTROLS };
    enum { COUNT = PAIRS + CONTROLS * (CONTROLS - 1) / 2 };
    Controls stencil[COUNT], centre;
    double h[CONTROLS], f[COUNT][TERMS];
    int pair[CONTROLS][CONTROLS], next = PAIRS;
    ALL(a, CONTROLS) { /* truncation against rounding */
        h[a] = 1e-4 * clip(fabs(u.x[a]), 1e-3 * RANGE(agent, a), RANGE(agent, a) / 10);
        centre.x[a] = clip(u.x[a], LOW(agent, a) + h[a], HIGH(agent, a) - h[a]);
    }
    EACH(n, COUNT) stencil[n] = n ? centre : u;
    ALL(a, CONTROLS) {
        stencil[UP + a].x[a] += h[a];
        stencil[DOWN + a].x[a] -= h[a];
        EACH(b, a) {
            pair[a][b] = pair[b][a] = next++;
            stencil[pair[a][b]].x[a] += h[a];
            stencil[pair[a][b]].x[b] += h[b];
        }
    }
    EACH(n, COUNT) stencil[n] = within_ranges(agent, stencil[n]);
    evaluate(agent, COUNT, stencil[0].x, f[0]);
    ALL(k, TERMS) {
        terms[k].value = f[0][k];
        ALL(a, CONTROLS) {
            terms[k].slope[a] = (f[UP + a][k] - f[DOWN + a][k]) / (2 * h[a]);
            ALL(b, CONTROLS) {
                double middle = f[CENTRE][k];
                double bend = a == b ? f[UP + a][k] + f[DOWN + a][k] - 2 * middle
                                     : f[pair[a][b]][k] - f[UP + a][k] - f[UP + b][k] + middle;
                terms[k].curvature[a][b] = bend / (h[a] * h[b]);
                if (a != b) terms[k].slope[a] += terms[k].curvature[a][b] * (u.x[b] - centre.x[b]);
            }
        }
    }
}
