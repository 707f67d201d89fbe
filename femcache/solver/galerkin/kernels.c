/* The loops over cells that NumPy would do slowly. They serve every element and every agent. */

void add_at(double *sums, const int *places, const double *terms, long count) {
    EACH(i, count) sums[places[i]] += terms[i];
}

/* One pass of `Limiter.cancelled`, on the Bernstein coefficients of some densities, or lanes.

Each cell pays for its negative coefficients from its positive ones, and spreads evenly what it
cannot pay. It adds the resulting masses to `masses`, and its negative ones to `lacking`. */
void cancel(const double *coefficients, const int *nodes, const double *volumes, double *masses,
            double *lacking, long cells, long each, long lanes) {
    for (; cells--; nodes += each, volumes += each) {
        double size = 0, held[lanes], positive[lanes], kept[lanes];
        EACH(lane, lanes) held[lane] = positive[lane] = 0;
        EACH(k, each) {
            size += volumes[k];
            EACH(lane, lanes) {
                held[lane] += volumes[k] * coefficients[nodes[k] * lanes + lane];
                positive[lane] += volumes[k] * greatest(coefficients[nodes[k] * lanes + lane], 0);
            }
        }
        EACH(lane, lanes) {
            lacking[lane] += positive[lane] - held[lane];
            kept[lane] = greatest(held[lane], 0) / (positive[lane] + 1e-300);
            held[lane] = least(held[lane], 0) / size;
        }
        EACH(k, each) INDEPENDENT(lane, lanes) {
            double left = greatest(coefficients[nodes[k] * lanes + lane], 0) * kept[lane];
            masses[nodes[k] * lanes + lane] += volumes[k] * (left + held[lane]);
        }
    }
}
