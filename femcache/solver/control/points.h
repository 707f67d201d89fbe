/* What Python, a game's kernels and the lattice's sweeps share. CFFI reads this too. */

enum { MOST_AXES = 4, MOST_CONTROLS = 3, MOST_TABLES = 14, NOWHERE = -1 };

/* Terms that NumPy has evaluated, by time, row and term. */
typedef struct {
    const double *values;
    long per_time;
    const int *places; /* the row of each point */
} Table;

/* Agents at some points, who face some crowds. Moves are the axes' drifts, then the switches. */
typedef struct {
    long size;
    Table tables[MOST_TABLES];

    /* By axis. Any of the arrays may be absent. */
    const signed char *outward[MOST_AXES]; /* the direction of its wall at each point, or else 0 */
    const double *floors[MOST_AXES];       /* the least speed, which the noise sets in a chain */
    double rounding[MOST_AXES];            /* the drifts over which a speed's corner is rounded */
    double top_speed[MOST_AXES];
    double typical_costate[MOST_AXES];
    int constrained[MOST_AXES];

    double tie; /* a difference of the Hamiltonian that is too small for the mesh to resolve */
    double smoothing[MOST_CONTROLS]; /* the weight of a parabola, added for a linear control */

    /* For formulas without C. Gives the cost and the moves of each request, or fails with 1. */
    int (*ask)(long time, long count, const long *points, const double *controls, double *terms);
} Points;

/* At one point, a share of the agents that act otherwise. */
typedef struct {
    long point;
    long waits; /* the axis at whose wall they wait, which stops their drift; or NOWHERE */
    double share;
    double control[MOST_CONTROLS];
} Minority;

typedef struct {
    double *controls; /* by control and point */
    double *costates; /* by move and point, if the tolls need them */
    Minority *minorities;
    long count;        /* of those */
    double *penalties; /* if wanted, the regularisation's: with it, the policy is the best */
} Policy;

/* The means over each point's agents. An array that is absent is not computed. */
typedef struct {
    double *cost;
    double **moves;  /* less what a wall stops */
    double **speeds; /* by axis: the size of the drift, which is more where agents part ways */
} Outcome;

/* The kernels of a game. The first two return 1 if `ask` has failed or memory has run out. */

/* Find the best policy, given each move's costate and any gap between an axis's two gradients. */
int choose(const Points *at, long time, double **costates, double **gaps, Policy *policy);

/* Find the outcome of a policy. */
int follow(const Points *at, long time, const Policy *policy, const Outcome *outcome);

/* Add up the formulas whose means close the game, weighted by some masses. */
void measure(const Points *at, long time, const Policy *policy, const double *masses, double *sums);
