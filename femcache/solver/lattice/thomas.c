/* Thomas's algorithm on many lines side by side. `implicit.py` has the factors. */

/* Take `lanes` lines from the first of them on. Their entries lie `apart`, and the factors' do too
if those vary from line to line. */
INLINE void solve_tile(const Systems *s, double *lines, const double *table, long lanes, long apart,
                       int varies, double *below, double *above, long first, long last,
                       double extrapolation) {
    long width = varies ? s->lanes : 1, size = (varies ? s->slabs : 1) * s->layers * width;
    for (long j = first; j < last; j++) {
        const double *row = lines + j * s->per_layer, *factors = table + j * width;
        double *made = s->work + j * s->tile;
        INDEPENDENT(i, lanes)
            made[i] = below[i] =
                factors[varies * i] * row[i * apart] + factors[size + varies * i] * below[i];
    }
    for (long j = last - 1; j >= first; j--) {
        double *row = lines + j * s->per_layer;
        const double *made = s->work + j * s->tile, *uppers = table + 2 * size + j * width;
        INDEPENDENT(i, lanes) {
            above[i] = made[i] + uppers[varies * i] * above[i];
            row[i * apart] += extrapolation * (above[i] - row[i * apart]);
        }
    }
}

void thomas(const Systems *s, double *field, const double *table, double *below, double *above,
            long first, long last, double extrapolation, long repeats) {
    EACH(slab, s->slabs) for (long start = 0; start < s->lanes; start += s->tile) {
        long lanes = least(s->lanes - start, s->tile), face = slab * s->lanes + start;
        double *lines = field + slab * s->per_slab + start * s->per_lane;
        const double *own = table + s->varies * (slab * s->layers * s->lanes + start);
        EACH(repeat, repeats) {
            if (s->whole) EACH(i, lanes) below[face + i] = above[face + i] = 0;
#define TILE(...) solve_tile(s, lines, own, __VA_ARGS__, below + face, above + face, first, last, \
                             extrapolation)
            /* Constants let the compiler make each case's own loops. */
            if (s->lanes == 1) TILE(1, 1, 0);
            else if (s->per_lane == 1) s->varies ? TILE(lanes, 1, 1) : TILE(lanes, 1, 0);
            else s->varies ? TILE(lanes, s->per_lane, 1) : TILE(lanes, s->per_lane, 0);
        }
    }
}
