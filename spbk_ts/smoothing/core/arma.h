/* The Kalman filter of an ARMA process whose innovations have a variance of 1.
 *
 * The state has `order` entries: what the past adds to each of the next errors. It lies in a ring, so that a step
 * moves nothing. arma_twin.py has the formulas.
 */

#define SETTLED 1e-11 /* a prediction whose variance exceeds the innovation's by less has the limiting gains */

typedef struct {
    const double *ar, *ma;
    const int32_t *skips; /* the steps that are missing before each row, or NEW_SERIES */
    count order, rows;
    /* The rows whose gains are not yet the MA coefficients, in order, with their variances and gains. */
    int32_t *unsettled;
    double *variances, *gains;
    count capacity;
} Filter;

#define NEW_SERIES (1 << 30) /* as in arma_twin.py */

INLINE count missing_before(const Filter *f, count t) { return f->skips[t] == NEW_SERIES ? 0 : f->skips[t]; }

/* The autocovariances at lags 0 to the order, by Levinson's recursion. `work` has 4 * order + 2 entries. */
INLINE void autocovariances(const Filter *f, double *work, double *out)
{
    count r = f->order;
    double *coefs = work, *partial = work + r, *own = work + 2 * r, variance = 1;
    memcpy(coefs, f->ar, r * sizeof(double));
    for (count k = r - 1; k >= 0; k--) {
        double last = partial[k] = coefs[k], rest = 1 - last * last;
        variance /= rest;
        for (count i = 0, j = k - 1; i <= j; i++, j--) {
            double a = coefs[i], b = coefs[j];
            coefs[i] = (a + last * b) / rest, coefs[j] = (b + last * a) / rest;
        }
    }
    own[0] = variance;
    for (count k = 0; k < 2 * r; k++) {
        if (k < r) {
            for (count i = 0, j = k - 1; i <= j; i++, j--) {
                double a = coefs[i], b = coefs[j];
                coefs[i] = a - partial[k] * b, coefs[j] = b - partial[k] * a;
            }
            coefs[k] = partial[k];
        }
        own[k + 1] = 0;
        for (count i = 0; i < least(k + 1, r); i++) own[k + 1] += coefs[i] * own[k - i];
    }
    memset(out, 0, (r + 1) * sizeof(double));
    for (count d = 0; d <= r; d++) {
        double weight = d ? f->ma[d - 1] : 1;
        for (count i = 0; i + d < r; i++) weight += f->ma[i] * f->ma[i + d];
        for (count k = 0; k <= r && weight; k++) out[k] += weight * (d ? own[k + d] + own[k > d ? k - d : d - k] : own[k]);
    }
}

/* P += s v v', where entry 0 of v belongs to the ring's place `first`. */
INLINE void add_outer(double *P, double s, const double *v, count first, count r)
{
    for (count i = 0; i < r; i++) {
        if (!v[i]) continue;
        double *row = P + (first + i) % r * r;
        add_times(row + first, s * v[i], v, r - first);
        add_times(row, s * v[i], v + r - first, first);
    }
}

/* The state's covariance before any row is seen. */
INLINE void stationary_covariance(const Filter *f, double *work, double *P)
{
    count r = f->order;
    double *gamma = work + 4 * r + 2, *gain = work, *whole = work + r;
    autocovariances(f, work, gamma);
    for (count i = 0; i < r; i++) {
        gain[i] = gamma[i + 1];
        for (count j = 0; j <= i; j++) gain[i] -= f->ar[j] * gamma[i - j];
        gain[i] /= gamma[0], whole[i] = f->ar[i] + gain[i];
    }
    for (count i = r - 1; i >= 0; i--)
        for (count j = 0; j < r; j++)
            P[i * r + j] = (i + 1 < r && j + 1 < r ? P[(i + 1) * r + j + 1] : 0) + f->ma[i] * f->ma[j] +
                           gamma[0] * (whole[i] * whole[j] - gain[i] * gain[j]);
}

/* Lists the unsettled rows, and ends the list with -1 if there is room. Returns 1 if they are too many. */
INLINE int arma_gains(const Filter *f)
{
    count r = f->order, first = 0, used = 0, quiet = 0;
    double *P = malloc((2 * r * r + 5 * r + 3) * sizeof(double));
    if (!P) return -1;
    double *at_start = P + r * r, *gain = at_start + r * r, *whole = gain + r;
    stationary_covariance(f, gain, at_start);
    for (count t = 0; t < f->rows; t++) {
        if (quiet >= r && !f->skips[t]) continue;
        if (!t || f->skips[t] == NEW_SERIES) memcpy(P, at_start, r * r * sizeof(double)), first = quiet = 0;
        for (count missing = missing_before(f, t); missing >= 0; missing--) {
            double *row = P + first * r, variance = 1 + row[first];
            int settled = row[first] < SETTLED && !missing;
            for (count i = 0; i < r; i++) gain[i] = (f->ma[i] + (i + 1 < r ? row[(first + i + 1) % r] : 0)) / variance;
            for (count i = 0; i < r; i++) row[i] = P[i * r + first] = 0;
            first = (first + 1) % r, quiet = settled ? quiet + 1 : 0;
            if (settled) continue;
            add_outer(P, 1, f->ma, first, r);
            add_outer(P, -variance, gain, first, r);
            if (missing) {
                for (count i = 0; i < r; i++) whole[i] = f->ar[i] + gain[i];
                add_outer(P, variance, whole, first, r);
                continue;
            }
            if (used == f->capacity) return free(P), 1;
            f->unsettled[used] = (int32_t)t, f->variances[used] = variance;
            memcpy(f->gains + r * used++, gain, r * sizeof(double));
        }
    }
    if (used < f->capacity) f->unsettled[used] = -1;
    free(P);
    return 0;
}

/* The lags, less 1, at which the process has a coefficient; then all of them. Returns how many the first are. */
INLINE count list_lags(const Filter *f, count *lags)
{
    count used = 0;
    for (count i = 0; i < f->order; i++) {
        if (f->ar[i] || f->ma[i]) lags[used++] = i;
        lags[f->order + i] = i;
    }
    return used;
}

#define AFTER(first, i) ((first) + (i) < r ? (first) + (i) : (first) + (i) - r)

/* Whether a single column follows an AR(1), whose state is just its coefficient times the last error. */
INLINE int is_first_order(const Filter *f, count width) { return width == 1 && f->order == 1 && !f->ma[0]; }

/* Replaces rows of `width` errors by their standardised innovations, and carries the state on. */
INLINE int whiten(const Filter *f, count width, double *state, double *values)
{
    count r = f->order, first = 0, next = 0, *lags = malloc(2 * r * sizeof(count));
    double *ring = malloc((r + 2) * width * sizeof(double));
    if (!lags || !ring) return free(lags), free(ring), -1;
    double *error = ring + r * width, *innovation = error + width;
    count used = list_lags(f, lags);
    memcpy(ring, state, r * width * sizeof(double));
    for (count t = 0; t < f->rows; t++) {
        if (is_first_order(f, width)) { /* the rows up to the next unsettled one, several times as fast */
            count stop = next < f->capacity && f->unsettled[next] >= t ? least(f->unsettled[next], f->rows) : f->rows;
            double expected = *ring, coef = f->ar[0];
            for (; t < stop - 1 && !f->skips[t]; t++) {
                double u = values[t];
                values[t] = u - expected, expected = coef * u;
            }
            *ring = expected;
        }
        if (f->skips[t] == NEW_SERIES) memset(ring, 0, r * width * sizeof(double));
        for (count missing = missing_before(f, t); missing >= 0; missing--) {
            double *expected = ring + first * width, *row = values + t * width;
            int unsettled = !missing && next < f->capacity && f->unsettled[next] == t;
            const double *gain = unsettled ? f->gains + r * next : f->ma;
            double scale = unsettled ? 1 / sqrt(f->variances[next++]) : 1;
            first = AFTER(first, 1);
            if (width == 1) { /* the usual case, which the loops over columns would slow down threefold */
                double u = missing ? *expected : *row, v = u - *expected;
                *expected = 0;
                for (count k = 0; k < (unsettled ? r : used); k++) {
                    count i = lags[unsettled * r + k];
                    ring[AFTER(first, i)] += f->ar[i] * u + gain[i] * v;
                }
                if (!missing) *row = scale * v;
                continue;
            }
            for (count j = 0; j < width; j++) {
                error[j] = missing ? expected[j] : row[j];
                innovation[j] = error[j] - expected[j], expected[j] = 0;
            }
            for (count k = 0; k < (unsettled ? r : used); k++) {
                count i = lags[unsettled * r + k];
                if (f->ar[i]) add_times(ring + AFTER(first, i) * width, f->ar[i], error, width);
                if (gain[i]) add_times(ring + AFTER(first, i) * width, gain[i], innovation, width);
            }
            for (count j = 0; j < width && !missing; j++) row[j] = scale * innovation[j];
        }
    }
    for (count i = 0; i < r; i++) memcpy(state + i * width, ring + AFTER(first, i) * width, width * sizeof(double));
    free(lags), free(ring);
    return 0;
}

/* Multiplies one column by the transpose of the matrix that `whiten` applies. */
INLINE int whiten_transposed(const Filter *f, double *values)
{
    count r = f->order, first = 0, next = f->capacity - 1, *lags = malloc(2 * r * sizeof(count));
    double *ring = calloc(r, sizeof(double));
    if (!lags || !ring) return free(lags), free(ring), -1;
    count used = list_lags(f, lags);
    for (count t = f->rows - 1; t >= 0; t--) {
        if (is_first_order(f, 1)) {
            count stop = next >= 0 && f->unsettled[next] > 0 ? f->unsettled[next] : 0;
            double later = *ring, coef = f->ar[0];
            for (; t > stop && !f->skips[t]; t--) {
                double v = values[t];
                values[t] = v + coef * later, later = -v;
            }
            *ring = later;
        }
        for (count missing = 0; missing <= missing_before(f, t); missing++) {
            int unsettled = !missing && next >= 0 && f->unsettled[next] == t;
            const double *gain = unsettled ? f->gains + r * next : f->ma;
            double u = 0, v = unsettled ? values[t] / sqrt(f->variances[next--]) : values[t];
            for (count k = 0; k < (unsettled ? r : used); k++) {
                count i = lags[unsettled * r + k];
                u += f->ar[i] * ring[AFTER(first, i)], v += gain[i] * ring[AFTER(first, i)];
            }
            first = AFTER(first, r - 1);
            ring[first] = missing ? u : -v;
            if (!missing) values[t] = u + v;
        }
        if (f->skips[t] == NEW_SERIES) memset(ring, 0, r * sizeof(double));
    }
    free(lags), free(ring);
    return 0;
}
