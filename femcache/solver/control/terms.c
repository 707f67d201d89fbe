/* The cost and the moves of an agent at one point, for any controls.

The generated code above has the game's sizes. Its flags say which moves a control changes
(STEERED) and which have a costate (WEIGHED), and which coefficients read the state (VARIES). It has
these functions:

    prepare   the coefficients at a point: all that reads no control
    formulas  the terms, which are the cost and then each move
    jets      the terms with their first and second derivatives
    measured  the formulas whose means close the game

If the formulas have no C, then Python evaluates the terms. It can do that quickly only for many
points at once. So a task runs until it lacks an answer, leaves a request and is abandoned. Once the
requests of a whole block are answered, each task starts again, and reads the answers from its tape.
*/

enum { TERMS = 1 + MOVES };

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

/* The step of differences: truncation against rounding. Exact derivatives keep as far from the
ends of a range too, because a root is infinitely steep at 0. */
static const double DERIVED_WITHIN = QUADRATIC ? 0 : 1e-5;

/* The first coefficients. `REST` is the part of the cost that no control changes. */
enum { REST, LOWS, HIGHS = LOWS + CONTROLS };

/* Controls are handled as shares of their ranges. */
INLINE void controls_at(const Agent *agent, const double *shares, double *controls) {
    const double *low = agent->coefficients + LOWS, *high = agent->coefficients + HIGHS;
    ALL(a, CONTROLS) controls[a] = least(high[a], low[a] + (high[a] - low[a]) * shares[a]);
}

INLINE void place(Agent *agent, long time, long point) {
    agent->point = point;
    prepare(agent->at, time, point, agent->coefficients);
}

#if COMPILED

/* Points at a time: long loops against the processor's caches, and the stack. */
enum { BLOCK = TERMS + COEFFICIENTS < 500 ? 128 : 4 };

/* The terms of some sets of controls. */
INLINE void evaluate(const Agent *agent, int count, const double *controls, double *terms) {
    EACH(k, count) formulas(agent->coefficients, controls + k * CONTROLS, terms + k * TERMS);
}

/* The terms with their derivatives by the shares. */
INLINE void differentiate(const Agent *agent, const double *shares, Jet *terms) {
    double controls[CONTROLS], width[CONTROLS], found[TERMS][1 + CONTROLS][1 + CONTROLS];
    controls_at(agent, shares, controls);
    jets(agent->coefficients, controls, found[0][0]);
    ALL(a, CONTROLS) width[a] = agent->coefficients[HIGHS + a] - agent->coefficients[LOWS + a];
    ALL(k, TERMS) {
        terms[k].value = found[k][0][0];
        ALL(a, CONTROLS) {
            terms[k].slope[a] = found[k][0][1 + a] * width[a];
            ALL(b, CONTROLS)
                terms[k].curvature[a][b] = found[k][1 + a][1 + b] * width[a] * width[b];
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

enum { BLOCK = 32768 / (8 + TERMS) }; /* tasks at a time: fewer calls to Python against memory */
enum { MOST_REQUESTS = 125 };         /* of one task, for a scan */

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

/* The terms with their derivatives by the shares, as differences. */
OUTLINE void take_differences(const Agent *agent, const double *shares, Jet *terms) {
    /* The centre, a step up and a step down along each control, and a step up along each pair. */
    enum { UP = 1, DOWN = UP + CONTROLS, PAIRS = DOWN + CONTROLS };
    enum { COUNT = PAIRS + CONTROLS * (CONTROLS - 1) / 2 };
    const double h = DERIVED_WITHIN;
    double stencil[COUNT][CONTROLS], controls[COUNT][CONTROLS], f[COUNT][TERMS];
    int pair[CONTROLS][CONTROLS], next = PAIRS;
    EACH(n, COUNT) ALL(a, CONTROLS) stencil[n][a] = shares[a];
    ALL(a, CONTROLS) {
        stencil[UP + a][a] += h;
        stencil[DOWN + a][a] -= h;
        EACH(b, a) {
            pair[a][b] = pair[b][a] = next++;
            stencil[pair[a][b]][a] += h;
            stencil[pair[a][b]][b] += h;
        }
    }
    EACH(n, COUNT) controls_at(agent, stencil[n], controls[n]);
    evaluate(agent, COUNT, controls[0], f[0]);
    ALL(k, TERMS) {
        terms[k].value = f[0][k];
        ALL(a, CONTROLS) {
            terms[k].slope[a] = (f[UP + a][k] - f[DOWN + a][k]) / (2 * h);
            ALL(b, CONTROLS) {
                double bend = a == b ? f[UP + a][k] + f[DOWN + a][k] - 2 * f[0][k]
                                     : f[pair[a][b]][k] - f[UP + a][k] - f[UP + b][k] + f[0][k];
                terms[k].curvature[a][b] = bend / (h * h);
            }
        }
    }
}
