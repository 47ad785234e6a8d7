/* Sums over the rows b of a matrix that is made of strips: in each strip, a row has four neighbouring entries.
 *
 * So a row costs the same however many columns there are. Strips come in the order of their columns. Of a
 * symmetric matrix only the upper triangle is valid.
 */

typedef struct {
    count offset, nodes;
    int single; /* only the first of the four entries is ever used, as by dummies and a lone constant */
    /* On a grid: each row's node and fraction; each node's first column, its four values and their steps. */
    const int32_t *index, *first;
    const double *fraction, *table, *multiplier;
    /* Otherwise: `used` plain columns, each shifted and scaled. A null column is the constant. */
    count used;
    const double *columns[4];
    double shift[4], scale[4];
} Strip;

typedef struct {
    Strip *strips;
    count size, rows, width;
} Strips;

#define TILE 64

/* Up to TILE rows, written out: the strips of a row lie side by side. */
typedef struct {
    double *values;
    int32_t *columns;
} Tile;

INLINE int make_tile(Tile *tile, const Strips *matrix)
{
    tile->values = malloc(TILE * (matrix->size + 1) * (4 * sizeof(double) + sizeof(int32_t)));
    tile->columns = tile->values ? (int32_t *)(tile->values + 4 * TILE * matrix->size) : NULL;
    return tile->values ? 0 : -1;
}

INLINE void fill_tile(const Tile *tile, const Strips *matrix, count start, count rows)
{
    count size = matrix->size;
    for (count i = 0; i < size; i++) {
        const Strip strip = matrix->strips[i];
        double *values = tile->values + 4 * i;
        int32_t *columns = tile->columns + i;
        if (strip.index) {
            for (count r = 0; r < rows; r++) {
                count node = strip.index[start + r];
                quad row = AT(strip.table + 8 * node);
                if (strip.fraction) row = PLUS_TIMES(row, strip.fraction[start + r], AT(strip.table + 8 * node + 4));
                if (strip.multiplier) row = TIMES(strip.multiplier[start + r], row);
                AT(values + 4 * size * r) = row;
                columns[size * r] = (int32_t)strip.offset + strip.first[node];
            }
            continue;
        }
        for (count r = 0; r < rows; r++) {
            AT(values + 4 * size * r) = ZERO;
            columns[size * r] = (int32_t)strip.offset;
        }
        for (count k = 0; k < strip.used; k++)
            for (count r = 0; r < rows; r++)
                values[4 * size * r + k] =
                    (strip.columns[k] ? strip.columns[k][start + r] - strip.shift[k] : 1) * strip.scale[k];
    }
}

/* Runs its body for each row t from start to stop, whose strips have the values v and begin at the columns c. */
#define FOR_EACH_ROW(start, stop, ...)                                        \
    for (count from = (start); from < (stop); from += TILE) {                 \
        count held = least(TILE, (stop) - from);                              \
        fill_tile(&tile, matrix, from, held);                                 \
        for (count t = from; t < from + held; t++) {                          \
            const double *v = tile.values + 4 * size * (t - from);            \
            const int32_t *c = tile.columns + size * (t - from);              \
            __VA_ARGS__                                                       \
        }                                                                     \
    }

/* out += s * b */
INLINE void add_row(double *out, double s, const double *v, const int32_t *c, count size)
{
    for (count i = 0; i < size; i++) AT(out + c[i]) = PLUS_TIMES(AT(out + c[i]), s, AT(v + 4 * i));
}

/* out += sum of w b. On a grid, the rows are first summed at their nodes. */
INLINE int score(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    for (count i = 0; i < matrix->size; i++) {
        const Strip s = matrix->strips[i];
        for (count k = 0; k < s.used; k++) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (count t = start; t < stop; t++) sum += weights[t] * (s.columns[k] ? s.columns[k][t] - s.shift[k] : 1);
            out[s.offset + k] += sum * s.scale[k];
        }
        if (!s.index) continue;
        double *sums = calloc(2 * s.nodes + 1, sizeof(double));
        if (!sums) return -1;
        for (count t = start; t < stop; t++) {
            double w = s.multiplier ? weights[t] * s.multiplier[t] : weights[t], *pair = sums + 2 * s.index[t];
            double moment = s.fraction ? w * s.fraction[t] : 0;
            pair[0] += w, pair[1] += moment;
        }
        for (count node = 0; node < s.nodes; node++) {
            double *cell = out + s.offset + s.first[node];
            quad level = PLUS_TIMES(AT(cell), sums[2 * node], AT(s.table + 8 * node));
            AT(cell) = PLUS_TIMES(level, sums[2 * node + 1], AT(s.table + 8 * node + 4));
        }
        free(sums);
    }
    return 0;
}

/* out[t] = b' coefs. On a grid, the curve is first worked out at the nodes. */
INLINE int predict(const Strips *matrix, count start, count stop, const double *coefs, double *RESTRICT out)
{
    memset(out + start, 0, (stop - start) * sizeof(double));
    for (count i = 0; i < matrix->size; i++) {
        const Strip s = matrix->strips[i];
        for (count k = 0; k < s.used; k++) {
            double coef = coefs[s.offset + k] * s.scale[k];
            for (count t = start; t < stop; t++) out[t] += coef * (s.columns[k] ? s.columns[k][t] - s.shift[k] : 1);
        }
        if (!s.index) continue;
        double *curve = malloc((2 * s.nodes + 1) * sizeof(double));
        if (!curve) return -1;
        for (count k = 0; k < 2 * s.nodes; k++) curve[k] = dot(s.table + 4 * k, coefs + s.offset + s.first[k / 2], 4);
        for (count t = start; t < stop; t++) {
            const double *pair = curve + 2 * s.index[t];
            double value = s.fraction ? pair[0] + s.fraction[t] * pair[1] : pair[0];
            out[t] += s.multiplier ? value * s.multiplier[t] : value;
        }
        free(curve);
    }
    return 0;
}

#define BAND 32 /* of the columns of a dense matrix: so many of a tile's rows stay in the nearest cache */

/* Runs its body for each row t and strip, whose values v begin at the column c, and each band of `size` of the `width`
 * columns of a dense matrix, from the k-th on. */
#define FOR_EACH_BAND(start, stop, width, ...)                                              \
    for (count from = (start); from < (stop); from += TILE) {                               \
        count held = least(TILE, (stop) - from);                                            \
        fill_tile(&tile, matrix, from, held);                                               \
        for (count k = 0; k < (width); k += BAND)                                           \
            for (count i = 0, size = least(BAND, (width) - k); i < matrix->size; i++)       \
                for (count t = from; t < from + held; t++) {                                \
                    const quad v = AT(tile.values + 4 * (matrix->size * (t - from) + i));   \
                    count c = tile.columns[matrix->size * (t - from) + i];                  \
                    __VA_ARGS__                                                             \
                }                                                                           \
    }

/* out += sum of b a', for the rows a of a dense matrix, whose width is a multiple of 4. */
INLINE int cross(const Strips *matrix, count start, count stop, const double *dense, count width, double *out)
{
    Tile tile;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_BAND(start, stop, width, {
        for (count j = k; j < k + size; j += 4) {
            quad a = AT(dense + t * width + j);
            for (int e = 0; e < 4; e++) AT(out + (c + e) * width + j) = PLUS_TIMES(AT(out + (c + e) * width + j), LANE(v, e), a);
        }
    })
    free(tile.values);
    return 0;
}

/* Row t of out += b' coefs, for a matrix of coefficients whose width is a multiple of 4. */
INLINE int multiply(const Strips *matrix, count start, count stop, const double *coefs, count width, double *out)
{
    Tile tile;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_BAND(start, stop, width, {
        for (count j = k; j < k + size; j += 4) {
            quad sum = AT(out + t * width + j);
            for (int e = 0; e < 4; e++) sum = PLUS_TIMES(sum, LANE(v, e), AT(coefs + (c + e) * width + j));
            AT(out + t * width + j) = sum;
        }
    })
    free(tile.values);
    return 0;
}

/* out += sum of w b b'. Without weights, w is 1. */
INLINE int products(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    Tile tile;
    count size = matrix->size, width = matrix->width;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, {
        double w = weights ? weights[t] : 1;
        for (count i = 0; i < size; i++) {
            double a0 = w * v[4 * i], a1 = w * v[4 * i + 1], a2 = w * v[4 * i + 2], a3 = w * v[4 * i + 3];
            double *top = out + c[i] * width;
            if (matrix->strips[i].single) {
                add_row(top, a0, v + 4 * i, c + i, size - i);
                continue;
            }
            for (count j = i; j < size; j++) {
                double *cell = top + c[j];
                quad other = AT(v + 4 * j);
                AT(cell) = PLUS_TIMES(AT(cell), a0, other);
                AT(cell + width) = PLUS_TIMES(AT(cell + width), a1, other);
                AT(cell + 2 * width) = PLUS_TIMES(AT(cell + 2 * width), a2, other);
                AT(cell + 3 * width) = PLUS_TIMES(AT(cell + 3 * width), a3, other);
            }
        }
    });
    free(tile.values);
    return 0;
}

/* out[t] = b' M b, for a symmetric M. */
INLINE int forms(const Strips *matrix, count start, count stop, const double *symmetric, double *out)
{
    Tile tile;
    count size = matrix->size, width = matrix->width;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, {
        quad sum = ZERO;
        for (count i = 0; i < size; i++) {
            const double *top = symmetric + c[i] * width;
            quad s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
            quad other = TIMES(0.5, AT(v + 4 * i));
            if (matrix->strips[i].single) {
                s0 = PLUS_PRODUCT(s0, AT(top + c[i]), other);
                for (count j = i + 1; j < size; j++) s0 = PLUS_PRODUCT(s0, AT(top + c[j]), AT(v + 4 * j));
                sum = PLUS_TIMES(sum, 2 * v[4 * i], s0);
                continue;
            }
            for (count j = i; j < size; j++) {
                const double *cell = top + c[j];
                if (j > i) other = AT(v + 4 * j);
                s0 = PLUS_PRODUCT(s0, AT(cell), other);
                s1 = PLUS_PRODUCT(s1, AT(cell + width), other);
                s2 = PLUS_PRODUCT(s2, AT(cell + 2 * width), other);
                s3 = PLUS_PRODUCT(s3, AT(cell + 3 * width), other);
            }
            s0 = PLUS_TIMES(TIMES(v[4 * i], s0), v[4 * i + 1], s1);
            s2 = PLUS_TIMES(TIMES(v[4 * i + 2], s2), v[4 * i + 3], s3);
            sum = PLUS_TIMES(sum, 2.0, PLUS_TIMES(s0, 1.0, s2));
        }
        out[t] = TOTAL(sum);
    });
    free(tile.values);
    return 0;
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
    count size = matrix->size, width = matrix->width, m = lags + 1, stretch = m > 2048 ? m : 2048;
    int failed = make_tile(&tile, matrix) | make_tile(&ahead, matrix) | make_tile(&behind, matrix);
    double *z = malloc(2 * width * sizeof(double)), *rise = z ? z + width : NULL; /* z[t] - z[t - 1] */
    failed |= -!z;
    for (count begin = start; begin < stop && !failed; begin += stretch) {
        memset(z, 0, 2 * width * sizeof(double));
        FOR_EACH_ROW(begin < m ? 0 : begin - m, least(begin + m, matrix->rows), {
            add_row(z, weights[t] * (m - (t < begin ? begin - t : t - begin)) / m, v, c, size);
            add_row(rise, (t < begin ? -weights[t] : weights[t]) / m, v, c, size);
        });
        FOR_EACH_ROW(begin, least(begin + stretch, stop), {
            count oldest = from < m ? 0 : from - m;
            if (t == from) {
                fill_tile(&ahead, matrix, from + m, least(held, matrix->rows - from - m));
                fill_tile(&behind, matrix, oldest, from + held - m - oldest);
            }
            for (count i = 0; i < size; i++) {
                double w = weights[t], *top = out + c[i] * width;
                double a0 = w * v[4 * i], a1 = w * v[4 * i + 1], a2 = w * v[4 * i + 2], a3 = w * v[4 * i + 3];
                if (matrix->strips[i].single) {
                    add_times(top + c[i], a0, z + c[i], width - c[i]);
                    continue;
                }
                for (count k = c[i] - c[i] % 4; k < width; k += 4) {
                    quad other = AT(z + k);
                    AT(top + k) = PLUS_TIMES(AT(top + k), a0, other);
                    AT(top + k + width) = PLUS_TIMES(AT(top + k + width), a1, other);
                    AT(top + k + 2 * width) = PLUS_TIMES(AT(top + k + 2 * width), a2, other);
                    AT(top + k + 3 * width) = PLUS_TIMES(AT(top + k + 3 * width), a3, other);
                }
            }
            add_row(rise, -2 * weights[t] / m, v, c, size);
            if (t + m < matrix->rows)
                add_row(rise, weights[t + m] / m, ahead.values + 4 * size * (t - from),
                        ahead.columns + size * (t - from), size);
            if (t >= m)
                add_row(rise, weights[t - m] / m, behind.values + 4 * size * (t - m - oldest),
                        behind.columns + size * (t - m - oldest), size);
            add_times(z, 1, rise, width);
        });
    }
    free(tile.values), free(ahead.values), free(behind.values), free(z);
    return failed;
}

/* Runs its body for each row t that has a row `lag` before it, whose strips have the values u and the columns d. */
#define FOR_EACH_PAIR(...)                                                    \
    Tile tile, behind;                                                        \
    count size = matrix->size, width = matrix->width;                         \
    int failed = make_tile(&tile, matrix) | make_tile(&behind, matrix);       \
    if (!failed) FOR_EACH_ROW(start < lag ? lag : start, stop, {              \
        if (t == from) fill_tile(&behind, matrix, from - lag, held);          \
        const double *u = behind.values + 4 * size * (t - from);              \
        const int32_t *d = behind.columns + size * (t - from);                \
        __VA_ARGS__                                                           \
    });                                                                       \
    free(tile.values), free(behind.values);                                   \
    return failed

/* out += sum of w[t] b[t] b[t - lag]'. Without weights, w is 1. The whole matrix is valid. */
INLINE int lagged_products(const Strips *matrix, count start, count stop, const double *weights, count lag, double *out)
{
    FOR_EACH_PAIR({
        double w = weights ? weights[t] : 1;
        for (count i = 0; i < size; i++) {
            double a0 = w * v[4 * i], a1 = w * v[4 * i + 1], a2 = w * v[4 * i + 2], a3 = w * v[4 * i + 3];
            double *top = out + c[i] * width;
            if (matrix->strips[i].single) {
                add_row(top, a0, u, d, size);
                continue;
            }
            for (count j = 0; j < size; j++) {
                double *cell = top + d[j];
                quad other = AT(u + 4 * j);
                AT(cell) = PLUS_TIMES(AT(cell), a0, other);
                AT(cell + width) = PLUS_TIMES(AT(cell + width), a1, other);
                AT(cell + 2 * width) = PLUS_TIMES(AT(cell + 2 * width), a2, other);
                AT(cell + 3 * width) = PLUS_TIMES(AT(cell + 3 * width), a3, other);
            }
        }
    });
}

/* out[t] = b[t]' M b[t - lag], from row `lag` on. */
INLINE int lagged_forms(const Strips *matrix, count start, count stop, const double *M, count lag, double *out)
{
    FOR_EACH_PAIR({
        quad sum = ZERO;
        for (count i = 0; i < size; i++) {
            const double *top = M + c[i] * width;
            quad s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
            if (matrix->strips[i].single) {
                for (count j = 0; j < size; j++) s0 = PLUS_PRODUCT(s0, AT(top + d[j]), AT(u + 4 * j));
                sum = PLUS_TIMES(sum, v[4 * i], s0);
                continue;
            }
            for (count j = 0; j < size; j++) {
                const double *cell = top + d[j];
                quad other = AT(u + 4 * j);
                s0 = PLUS_PRODUCT(s0, AT(cell), other);
                s1 = PLUS_PRODUCT(s1, AT(cell + width), other);
                s2 = PLUS_PRODUCT(s2, AT(cell + 2 * width), other);
                s3 = PLUS_PRODUCT(s3, AT(cell + 3 * width), other);
            }
            s0 = PLUS_TIMES(TIMES(v[4 * i], s0), v[4 * i + 1], s1);
            s2 = PLUS_TIMES(TIMES(v[4 * i + 2], s2), v[4 * i + 3], s3);
            sum = PLUS_TIMES(sum, 1.0, PLUS_TIMES(s0, 1.0, s2));
        }
        out[t] = TOTAL(sum);
    });
}

/* Adds each row to its own row of `out`, of which the first is that of `start`. */
INLINE int write_out(const Strips *matrix, count start, count stop, const double *weights, double *out)
{
    Tile tile;
    count size = matrix->size;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, { add_row(out + (t - start) * matrix->width, weights ? weights[t] : 1, v, c, size); });
    free(tile.values);
    return 0;
}

/* Row groups[t] of out += w b. */
INLINE int group_sums(const Strips *matrix, count start, count stop, const int32_t *groups, const double *weights,
                      double *out)
{
    Tile tile;
    count size = matrix->size;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, { add_row(out + groups[t] * matrix->width, weights ? weights[t] : 1, v, c, size); });
    free(tile.values);
    return 0;
}

/* out[t] = b' (row groups[t] of coefs). */
INLINE int group_predict(const Strips *matrix, count start, count stop, const int32_t *groups, const double *coefs,
                         double *out)
{
    Tile tile;
    count size = matrix->size;
    if (make_tile(&tile, matrix)) return -1;
    FOR_EACH_ROW(start, stop, {
        const double *own = coefs + groups[t] * matrix->width;
        quad sum = ZERO;
        for (count i = 0; i < size; i++) sum = PLUS_PRODUCT(sum, AT(own + c[i]), AT(v + 4 * i));
        out[t] = TOTAL(sum);
    });
    free(tile.values);
    return 0;
}
