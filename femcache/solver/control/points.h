/* What Python, a game's kernels and the lattice's sweeps share. CFFI reads this too. */

enum { MOST_AXES = 4, MOST_CONTROLS = 3, MOST_TABLES = 14 };

/* Terms that NumPy has evaluated, by time, row and term. */
typedef struct {
    const double *values;
    long per_time;
    const int *places; /* the row of each point */
} Table;

/* Agents at some points, who face some crowds. Moves are the axes' drifts, then the jumps. */
typedef struct {
    long size;
    Table tables[MOST_TABLES];

    /* By axis. Any of the arrays may be absent. */
    const signed char *outward[MOST_AXES]; /* the direction of its wall at each point, or else 0 */
    const double *floors[MOST_AXES];       /* the least speed, which the noise sets in a chain */
    double constrained[MOST_AXES][2];      /* whether the lower wall is, and the upper one */

    int obeying;     /* whether agents follow the game's rule */
    const int *bins; /* by field and point, the place of its deposit among the measured sums */

    /* The share of its terms' sizes within which a choice is a tie. At 0 agents never mix. */
    double smoothing;
    const double *scans[MOST_CONTROLS]; /* where to look for wells, as shares of the ranges */

    /* For formulas without C. Gives the cost and the moves of each request, or fails with 1. */
    int (*ask)(long time, long count, const long *points, const double *controls, double *terms);
} Points;

/* By move, what a unit of it changes the value by. An array that is not needed is absent. */
typedef struct {
    double **below;   /* for a drift, the gradient that a fall meets */
    double **above;   /* the one that a rise meets, if that differs */
    double **spreads; /* how far the gradient changes within a point's share of the mesh */
} Costates;

/* At one point, a share of the agents that act otherwise. It is at most a half. */
typedef struct {
    long point;
    long parts; /* one bit for each axis along which they go the other way, or wait at a wall */
    double apart; /* how far they do so, from 0 to 1, and do not act as one with the mean drift */
    double share;
    double control[MOST_CONTROLS], costates[MOST_AXES];
} Minority;

typedef struct {
    double *controls; /* by control and point */
    double *costates; /* by move and point, if the tolls need them */
    Minority *minorities;
    long count;        /* of those */
    double *penalties; /* the smoothing's, if they are wanted: with them, the policy is the best */

    /* Until the caller clears them. */
    double leaps[MOST_CONTROLS]; /* the widest that two rival wells have been apart */
    int tied;                    /* whether the smoothing has changed any choice */
} Policy;

/* The means over each point's agents. An array that is absent is not computed. */
typedef struct {
    double *cost;
    double *rest;    /* the part of the cost that no control changes */
    int rest_known;  /* whether `rest` holds that for the time in question */
    double **moves;  /* less what a wall stops */
    double **speeds; /* by axis: the size of the drift, which is more where agents part ways */
} Outcome;

/* The kernels of a game. The first two return 1 if `ask` has failed or memory has run out. */

/* Find the best policy. */
int choose(const Points *at, long time, const Costates *costates, Policy *policy);

/* Find the outcome of a policy. */
int follow(const Points *at, long time, const Policy *policy, const Outcome *outcome);

/* Add up some formulas, weighted by masses: of those whose means close the game, the ones that do
not read the policy or the ones that do; or else the named costs. */
enum { RESTING, ACTING, ITEMISED };
void measure(const Points *at, long time, const Policy *policy, int which, const double *masses,
             double *sums);
