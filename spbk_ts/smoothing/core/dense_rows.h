/* Products of a matrix of strips with a dense one, whose width is a multiple of 4.
 *
 * A tile's rows are sorted, for each strip, by the column at which it begins. The rows of such a run meet the same four
 * rows of the other matrix, which can then stay in the processor's registers, 12 columns at a time.
 */

typedef struct {
    int32_t column, length; /* a last run has no rows */
} Run;

typedef struct {
    double *values; /* for each strip, its values in the sorted order */
    int32_t *rows;  /* and where in the tile they came from */
    Run *runs;
    int32_t *starts;
} Sorted;

INLINE int make_sorted(Sorted *sorted, const Strips *matrix)
{
    count cells = (TILE + 1) * matrix->size, bytes = 4 * sizeof(double) + sizeof(int32_t) + sizeof(Run);
    if (!(sorted->values = calloc(1, cells * bytes + (matrix->width + 1) * sizeof(int32_t)))) return -1;
    sorted->rows = (int32_t *)(sorted->values + 4 * cells);
    sorted->runs = (Run *)(sorted->rows + cells);
    sorted->starts = (int32_t *)(sorted->runs + cells);
    return 0;
}

/* By counting. Each row is multiplied by its weight, if there are any. */
INLINE void sort_tile(const Sorted *sorted, const Tile *tile, count size, count held, const double *weights)
{
    int32_t *starts = sorted->starts;
    for (count i = 0; i < size; i++) {
        int32_t low = INT32_MAX, high = 0, passed = 0;
        for (count r = 0; r < held; r++) {
            int32_t column = tile->columns[size * r + i];
            starts[column]++, low = column < low ? column : low, high = column > high ? column : high;
        }
        Run *run = sorted->runs + (TILE + 1) * i;
        for (int32_t column = low; column <= high; column++) {
            *run = (Run){column, starts[column]};
            starts[column] = passed, passed += run->length, run += run->length > 0;
        }
        run->length = 0;
        for (count r = 0; r < held; r++) {
            count place = (TILE + 1) * i + starts[tile->columns[size * r + i]]++;
            AT(sorted->values + 4 * place) = TIMES(weights ? weights[r] : 1.0, AT(tile->values + 4 * (size * r + i)));
            sorted->rows[place] = (int32_t)r;
        }
        memset(starts + low, 0, (high - low + 1) * sizeof(int32_t));
    }
}

/* Runs its body for each run of strip i, whose rows have the values v and the places r in the tile. */
#define FOR_EACH_RUN(...)                                                     \
    const double *v = sorted->values + 4 * (TILE + 1) * i;                    \
    const int32_t *r = sorted->rows + (TILE + 1) * i;                         \
    for (const Run *run = sorted->runs + (TILE + 1) * i; run->length; v += 4 * run->length, r += run->length, run++) __VA_ARGS__

#define FOR_EACH_CELL                                                         \
    for (int e = 0; e < 4; e++)                                               \
        for (int q = 0; q < quads; q++)

INLINE void cross_strip(const Sorted *sorted, count i, const double *dense, count width, const int quads, double *out)
{
    FOR_EACH_RUN({
        quad sums[4][3];
        double *top = out + run->column * width;
        FOR_EACH_CELL sums[e][q] = AT(top + e * width + 4 * q);
        for (count k = 0; k < run->length; k++)
            FOR_EACH_CELL sums[e][q] = PLUS_TIMES(sums[e][q], v[4 * k + e], AT(dense + r[k] * width + 4 * q));
        FOR_EACH_CELL AT(top + e * width + 4 * q) = sums[e][q];
    })
}

/* out += sum of b a' over a tile. If only the `upper` triangle is wanted, most of the rest is skipped. */
INLINE void cross_tile(const Sorted *sorted, const Strips *matrix, const double *dense, count width, int upper, double *out)
{
    for (count k = 0, step; k < width; k += step) {
        step = width - k >= 12 ? 12 : 4;
        for (count i = 0; i < matrix->size; i++) {
            if (upper && sorted->runs[(TILE + 1) * i].column >= k + step) continue;
            if (step == 12) cross_strip(sorted, i, dense + k, width, 3, out + k);
            else cross_strip(sorted, i, dense + k, width, 1, out + k);
        }
    }
}

/* out += sum of b a', for the rows a of the dense matrix. */
INLINE int cross(const Strips *matrix, count start, count stop, const double *dense, count width, double *out)
{
    Tile tile;
    Sorted sorted;
    int failed = make_tile(&tile, matrix) | make_sorted(&sorted, matrix);
    if (!failed) FOR_EACH_TILE(start, stop, {
        sort_tile(&sorted, &tile, matrix->size, held, NULL);
        cross_tile(&sorted, matrix, dense + from * width, width, 0, out);
    })
    free(tile.values), free(sorted.values);
    return failed;
}

INLINE void multiply_strip(const Sorted *sorted, count i, const double *coefs, count width, const int quads, double *out)
{
    FOR_EACH_RUN({
        quad own[4][3];
        FOR_EACH_CELL own[e][q] = AT(coefs + (run->column + e) * width + 4 * q);
        for (count k = 0; k < run->length; k++) {
            quad sums[3];
            double *row = out + r[k] * width;
            for (int q = 0; q < quads; q++) sums[q] = AT(row + 4 * q);
            FOR_EACH_CELL sums[q] = PLUS_TIMES(sums[q], v[4 * k + e], own[e][q]);
            for (int q = 0; q < quads; q++) AT(row + 4 * q) = sums[q];
        }
    })
}

/* Row t of out += b' coefs. */
INLINE int multiply(const Strips *matrix, count start, count stop, const double *coefs, count width, double *out)
{
    Tile tile;
    Sorted sorted;
    int failed = make_tile(&tile, matrix) | make_sorted(&sorted, matrix);
    if (!failed) FOR_EACH_TILE(start, stop, {
        sort_tile(&sorted, &tile, matrix->size, held, NULL);
        for (count k = 0, step; k < width; k += step) {
            step = width - k >= 12 ? 12 : 4;
            for (count i = 0; i < matrix->size; i++) {
                if (step == 12) multiply_strip(&sorted, i, coefs + k, width, 3, out + from * width + k);
                else multiply_strip(&sorted, i, coefs + k, width, 1, out + from * width + k);
            }
        }
    })
    free(tile.values), free(sorted.values);
    return failed;
}

/* out += sum over t of a[t] z[t]', where a = w b and z is its Bartlett-weighted sum over all rows near t.
 *
 * z is dense, but its second difference is (a[t + m] - 2 a[t] + a[t - m]) / m for m = lags + 1. So it is carried
 * along at a cost that does not grow with the lags, and started afresh now and then before rounding builds up.
 */
INLINE int long_run_products(const Strips *matrix, count start, count stop, const double *weights, count lags,
                             double *out)
{
    Tile tile, ahead, behind;
    Sorted sorted;
    count size = matrix->size, width = matrix->width, m = lags + 1, stretch = m > 2048 ? m : 2048;
    int failed = make_tile(&tile, matrix) | make_tile(&ahead, matrix) | make_tile(&behind, matrix);
    double *rise = malloc(((TILE + 2) * width + 1) * sizeof(double)); /* z[t] - z[t - 1] */
    double *z = rise ? rise + width : NULL;                           /* at each row of a tile, and after it */
    failed |= make_sorted(&sorted, matrix) | -!rise;
    for (count begin = start; begin < stop && !failed; begin += stretch) {
        memset(rise, 0, 2 * width * sizeof(double));
        FOR_EACH_ROW(begin < m ? 0 : begin - m, least(begin + m, matrix->rows), {
            add_row(z, weights[t] * (m - (t < begin ? begin - t : t - begin)) / m, v, c, size);
            add_row(rise, (t < begin ? -weights[t] : weights[t]) / m, v, c, size);
        });
        FOR_EACH_TILE(begin, least(begin + stretch, stop), {
            count oldest = from < m ? 0 : from - m;
            fill_tile(&ahead, matrix, from + m, least(held, matrix->rows - from - m));
            fill_tile(&behind, matrix, oldest, from + held - m - oldest);
            FOR_ITS_ROWS({
                add_row(rise, -2 * weights[t] / m, v, c, size);
                if (t + m < matrix->rows)
                    add_row(rise, weights[t + m] / m, ahead.values + 4 * size * (t - from),
                            ahead.columns + size * (t - from), size);
                if (t >= m)
                    add_row(rise, weights[t - m] / m, behind.values + 4 * size * (t - m - oldest),
                            behind.columns + size * (t - m - oldest), size);
                double *own = z + (t - from) * width;
                for (count k = 0; k < width; k += 4) AT(own + width + k) = PLUS_TIMES(AT(own + k), 1.0, AT(rise + k));
            })
            sort_tile(&sorted, &tile, size, held, weights + from);
            cross_tile(&sorted, matrix, z, width, 1, out);
            memcpy(z, z + held * width, width * sizeof(double));
        });
    }
    free(tile.values), free(ahead.values), free(behind.values), free(sorted.values), free(rise);
    return failed;
}
