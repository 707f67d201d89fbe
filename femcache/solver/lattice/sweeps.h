/* What Python hands to the lattice's sweeps. CFFI reads this too. */

enum { GHOSTS = 2 };                          /* layers of a neighbouring block, on either side */
enum { NOISE, IMPLICIT, NOISE_REVERSED };     /* the parts of a step that Python takes */
enum { FAILED = 1, TOO_FAST, NEGATIVE_RATE }; /* why a sweep may stop */

/* One axis. A field is an array by slab, by layer along this axis, and by vertex in the layer. */
typedef struct {
    long slabs, layers, stride;
    int narrow; /* whether a layer is too short for a loop of its own */
    int wraps;  /* whether the block reaches all round a periodic axis */
    /* By layer from GHOSTS before the first, and if narrow by vertex too. At and beyond a wall the
    inverses are 0. */
    const double *edge, *per_edge; /* the length of the edge above it */
    const double *per_dual;        /* one over its share of the axis */
    const double *per_inner_dual;  /* likewise, but 0 on a wall too */
    /* If it is explicit and reads nothing but its coordinate: its drift, and the size of that. */
    const double *own_drift, *own_speed;
    /* For a field and for the drift: the layers of the blocks below and above, if there are any. */
    double *ghosts[2][2];
} Line;

/* A vertex on an absorbing wall, with the next one inside. */
typedef struct {
    long point, inner, axis;
    double outward, per_edge;
} Exit;

/* Where a jump ends: PETSc's matrix, and the vertices that it takes past an exit. */
typedef struct {
    void *matrix;
    long count;
    const long *out;
    const double *paid;
} Landing;

/* The policies within one time step, latest first. */
typedef struct {
    long count;
    Policy *policies;
} Step;

typedef struct {
    long size, axes, moves, modes, controls, measured;
    Line lines[MOST_AXES];
    const long **ends; /* by move: for a switch, the mode that it leads to from each */
    double discount;
    int itemising; /* whether the named costs are measured too */

    long time; /* that of the present policy, among those of the tables */
    long exit_count;
    const Exit *exits;
    const double *exit_table; /* by time and exit, its cost and its `Equations.wall_pull` */
    double *departures;       /* by time step, the mass that has left and what it has paid */
    double *departed;         /* those of the present step */

    Landing *landings;                          /* by move, for the jumps that are no switches */
    long landing_time;                          /* that of their ends, or −1 */
    double *jumping, *landed;                   /* a field before a jump, and after it */
    void *vectors[2];                           /* PETSc's, on those two */
    int (*multiply[2])(void *, void *, void *); /* its product with a matrix, and the transpose */

    /* By time step. */
    const double *lengths;
    const char *unforeseen; /* whether later steps tell nothing of the value's change in it */
    long *counts;           /* its least number of policies */
    Step *held;             /* step n is in slot n % slots */
    long slots;
    int single; /* whether their controls are held in single precision */

    /* The game's kernels, what they work on, and further room. */
    int (*choose)(const Points *, long, const Costates *, Policy *);
    int (*follow)(const Points *, long, const Policy *, const Outcome *);
    void (*measure)(const Points *, long, const Policy *, int, const double *, double *);
    Costates *costates;
    Policy *policy;
    Outcome *outcome; /* the moves that it has arrays for are explicit */
    double *stage, *spare, *room;

    /* Calls to Python, which return 1 if they fail. Those that are not needed are absent. */
    int (*exchange)(long axis, const double *field, int which); /* fill ghosts[which] */
    int (*largest)(double *numbers, long count);                /* over all ranks, in place */
    int (*implicit)(int part, long step, double length, int adjoint, double *field);
    int has_noise, has_implicit;
    int (*aim)(long time); /* make the `landings` those of a time */
    int (*grow)(long step); /* its count has risen */
    int (*observe)(long step, const Policy *policy, const double *masses);
    int (*project)(long step, const double *masses); /* their mean in the step, if that is wanted */

    int status; /* 0, or why the sweep has stopped */
} Lattice;

/* Each takes the steps from `first` to before `last`. `at` has the times of those steps. */

/* Take a value back under the best policies. `trend` is its latest rate of change. */
void backward(Lattice *lattice, const Points *at, long first, long last, long start, double *value,
              double *trend, int keeping);

/* Take a value back under the policies that are held. */
void obey(Lattice *lattice, const Points *at, long first, long last, long start, double *value);

/* Take masses forward under them. Add each step's means to its row of `means`, or `observe`. */
void forward(Lattice *lattice, const Points *at, long first, long last, long start, double *masses,
             double *means, const double *weights, double *least_density);

/* Choose the best policy for a value. */
void respond(Lattice *lattice, const Points *at, long time, const double *value);

/* Free the policies that are held. */
void forget(Lattice *lattice);

/* Tridiagonal systems along the layers of a field, one for each slab and lane. */
typedef struct {
    long slabs, layers, lanes, per_slab, per_layer, per_lane;
    long tile;  /* lanes at a time */
    int varies; /* whether each has factors of its own */
    int whole;  /* whether each lies within this block, so that nothing is brought in */
    double *work;
} Systems;

/* So many times, field ← field + extrapolation · (solution − field), on the layers from `first` to
before `last`. `below` and `above` hold what the two passes bring in, and take what they pass on. */
void thomas(const Systems *systems, double *field, const double *table, double *below,
            double *above, long first, long last, double extrapolation, long repeats);
