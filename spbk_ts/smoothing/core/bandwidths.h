/* How wide the windows of a local fit must be, and how wide they had best be. */

/* At each of `at`, the half-width that takes in so many rows and so many occupied points. */
INLINE int narrowest_window(const double *points, const double *counts, count size, double wanted, count distinct,
                            const double *at, count rows, double *out)
{
    double *low = malloc(4 * size * sizeof(double));
    if (!low) return -1;
    double *high = low + size, *through = high + size, *middle = through + size, total = 0;
    count n = 0, windows = 0;
    for (count k = 0; k < size; k++)
        if (counts[k] > 0) low[n] = points[k], high[n] = counts[k], through[n++] = total += counts[k];
    for (count right = 0; windows < n; windows++) {
        double needed = through[windows] - high[windows] + fmin(wanted, total) - 1e-6;
        while (right < n && (through[right] < needed || right < windows + least(distinct, n) - 1)) right++;
        if (right == n) break;
        high[windows] = low[right], middle[windows] = (low[windows] + low[right]) / 2;
    }
    for (count r = 0; r < rows && windows; r++) {
        count left = left_of(middle, windows, at[r]), right = least(left + 1, windows - 1);
        out[r] = fmin(fmax(at[r] - low[left], high[left] - at[r]), fmax(at[r] - low[right], high[right] - at[r]));
    }
    free(low);
    return !windows;
}

/* So many `tried` shares of the range are judged at so many `places`, whose `neighbours` count too. */
typedef struct {
    const double *shares, *points, *neighbours;
    count tried, places;
    double power, tail;
} Candidates;

/* From the risks of the candidates at the places, which it overwrites, to the mean log share that each prefers. */
INLINE void preferred_shares(const Candidates *c, double *risk, const double *mass, double *work, double *preferred)
{
    count tried = c->tried, places = c->places;
    for (count p = 0; p < places; p++) {
        double lowest = INFINITY;
        for (count k = 0; k < tried; k++) lowest = fmin(lowest, risk[k * places + p]);
        count before = p - (p > 0), after = least(p + 1, places - 1);
        double weight = (mass[after] - mass[before]) / (after - before) / sqrt(lowest + 1e-30);
        for (count k = 0; k < tried; k++) risk[k * places + p] *= weight;
    }
    double *logs = work + tried;
    for (count k = 0; k < tried; k++) logs[k] = log(c->shares[k]);
    for (count p = 0; p < places; p++) {
        double lowest = INFINITY, sum = 0, total = 0;
        for (count k = 0; k < tried; k++)
            lowest = fmin(lowest, work[k] = dot(risk + k * places, c->neighbours + p * places, places) + 1e-300);
        for (count k = 0; k < tried; k++) {
            double preference = pow(lowest / work[k], c->power);
            sum += preference * logs[k], total += preference;
        }
        preferred[p] = sum / total;
    }
}

/* `s` smooths the pilot, times its weights. `narrowest` holds the least bandwidth at each node. */
INLINE int best_bandwidths(const Smoother *s, const double *counts, const double *pilot, const double *narrowest,
                           const Candidates *c, double *out)
{
    const double *nodes = s->points;
    count size = s->size, places = c->places, cases = c->tried * places;
    double *mass = malloc((2 * size + 6 * cases + 4 * places + 2 * c->tried) * sizeof(double));
    if (!mass) return -1;
    double *place = mass + size, *at = place + size, *reach = at + cases, *risk = reach + cases, *found = risk + cases;
    double *truth = found + 3 * cases, *own_mass = truth + places, *preferred = own_mass + places;
    double *best = preferred + places, total = 0;
    for (count k = 0; k < size; k++) total += counts[k], mass[k] = total - counts[k] / 2;
    for (count k = 0; k < size; k++) mass[k] /= total;
    double low = along(mass, nodes, size, c->tail), range = along(mass, nodes, size, 1 - c->tail) - low;
    for (count k = 0; k < size; k++) place[k] = (mass[k] + fmin(fmax((nodes[k] - low) / range, 0), 1)) / 2;
    for (count p = 0; p < places; p++) {
        double x = along(place, nodes, size, c->points[p]), needed = along(nodes, narrowest, size, x);
        truth[p] = along(nodes, pilot, size, x), own_mass[p] = along(nodes, mass, size, x);
        for (count k = 0; k < c->tried; k++) at[k * places + p] = x, reach[k * places + p] = fmax(range * c->shares[k], needed);
    }
    int status = local_fit(s, at, reach, cases, found);
    if (!status) {
        for (count i = 0; i < cases; i++) {
            double bias = found[3 * i] - truth[i % places];
            risk[i] = bias * bias + found[3 * i + 1];
        }
        preferred_shares(c, risk, own_mass, best + places, preferred);
        for (count p = 0; p < places; p++) best[p] = dot(c->neighbours + p * places, preferred, places);
        for (count k = 0; k < size; k++) out[k] = fmax(range * exp(along(c->points, best, places, place[k])), narrowest[k]);
    }
    free(mass);
    return status;
}
