/* Small dense matrices, on which a call of LAPACK or BLAS would cost more than the arithmetic. */

#define CHUNK 16 /* columns that are summed in registers */

/* A chunk of out += sum over k < n of s[k * step] times row k, for rows that lie `stride` apart. */
INLINE void add_rows(double *out, const double *s, count step, const double *rows, count stride, count n)
{
    quad sums[CHUNK / 4];
    for (int q = 0; q < CHUNK / 4; q++) sums[q] = AT(out + 4 * q);
    for (count k = 0; k < n; k++)
        for (int q = 0; q < CHUNK / 4; q++) sums[q] = PLUS_TIMES(sums[q], s[k * step], AT(rows + k * stride + 4 * q));
    for (int q = 0; q < CHUNK / 4; q++) AT(out + 4 * q) = sums[q];
}

/* Whole chunks. Rows that lay a power of two apart would share lines of the cache. */
INLINE count padded(count columns) { return (columns + CHUNK - 1) / CHUNK * CHUNK + 4; }

/* The upper triangular R with R R' = (A + diag(added))^-1, and that inverse's diagonal. Returns 1 if it has none. */
INLINE int inverse_root(const double *a, const double *added, count n, double *root, double *diagonal)
{
    count width = padded(n);
    double *factor = calloc(2 * n * width + 1, sizeof(double));
    if (!factor) return -1;
    double *inverse = factor + n * width;
    for (count i = 0; i < n; i++) { /* Cholesky's factor, of which the row is first built up with the opposite sign */
        double *row = factor + i * width;
        for (count j = i; j < n; j++) row[j] = -a[i * n + j];
        row[i] -= added ? added[i] : 0;
        for (count j = i - i % CHUNK; j < n; j += CHUNK) add_rows(row + j, factor + i, width, factor + j, width, i);
        if (!(row[i] < 0)) return free(factor), 1;
        double scale = -1 / sqrt(-row[i]);
        for (count j = i; j < n; j++) row[j] *= scale;
    }
    for (count i = n - 1; i >= 0; i--) {
        double *row = inverse + i * width, scale = -1 / factor[i * width + i];
        row[i] = -1;
        for (count j = i - i % CHUNK; j < n; j += CHUNK)
            add_rows(row + j, factor + i * width + i + 1, 1, row + width + j, width, least(j + CHUNK, n) - i - 1);
        for (count j = i; j < n; j++) row[j] *= scale;
        memcpy(root + i * n, row, n * sizeof(double));
        diagonal[i] = dot(row + i, row + i, n - i);
    }
    free(factor);
    return 0;
}

/* A block-diagonal matrix T. `shapes` has each block's rows and columns, and `entries` the blocks one after another.
 * If it is `transposed`, it is T' that acts. */
typedef struct {
    const double *entries;
    const int32_t *shapes;
    count blocks;
    int transposed;
} Diagonal;

/* One of its blocks as it acts: `from` some places `to` others. */
typedef struct {
    const double *entries;
    const int32_t *shape;
    count from, to;
} Block;

#define TAKES(T, block) ((count)(block).shape[!(T)->transposed])
#define GIVES(T, block) ((count)(block).shape[(T)->transposed])
#define FOR_EACH_BLOCK(T, block, first)                                                     \
    for (Block block = first; block.shape < (T)->shapes + 2 * (T)->blocks; block.from += TAKES(T, block), \
               block.to += GIVES(T, block), block.entries += TAKES(T, block) * GIVES(T, block), block.shape += 2)

/* out = T v */
INLINE int transform(const Diagonal *T, const double *v, double *out)
{
    FOR_EACH_BLOCK(T, b, ((Block){T->entries, T->shapes, 0, 0})) {
        count columns = b.shape[1];
        if (T->transposed) memset(out + b.to, 0, columns * sizeof(double));
        for (count r = 0; r < b.shape[0]; r++)
            if (T->transposed) add_times(out + b.to, v[b.from + r], b.entries + r * columns, columns);
            else out[b.to + r] = dot(b.entries + r * columns, v + b.from, columns);
    }
    return 0;
}

/* out = a block times some padded rows. */
INLINE void block_times(const Diagonal *T, Block b, const double *rows, count width, double *out)
{
    count next_row = T->transposed ? 1 : b.shape[1], step = T->transposed ? b.shape[1] : 1;
    memset(out, 0, GIVES(T, b) * width * sizeof(double));
    for (count j = 0; j + CHUNK <= width; j += CHUNK)
        for (count r = 0; r < GIVES(T, b); r++)
            add_rows(out + r * width + j, b.entries + r * next_row, step, rows + j, width, TAKES(T, b));
}

/* out = T S T', from the upper triangle of a symmetric S. No block has more than `largest` rows or columns. */
INLINE int transform_symmetric(const Diagonal *T, count largest, const double *s, count n, double *out, count size)
{
    count room = padded(largest) * padded(n > largest ? n : largest);
    double *rows = calloc(2 * room, sizeof(double));
    if (!rows) return -1;
    double *half = rows + room;
    FOR_EACH_BLOCK(T, b, ((Block){T->entries, T->shapes, 0, 0})) {
        count rest = n - b.from, wide = padded(rest), narrow = padded(GIVES(T, b));
        const double *corner = s + b.from * (n + 1);
        for (count r = 0; r < TAKES(T, b); r++) {
            memcpy(rows + r * wide, corner + r * n, rest * sizeof(double));
            for (count k = 0; k < r; k++) rows[r * wide + k] = corner[k * n + r];
        }
        block_times(T, b, rows, wide, half);
        for (count k = 0; k < rest; k++)
            for (count r = 0; r < GIVES(T, b); r++) rows[k * narrow + r] = half[r * wide + k];
        FOR_EACH_BLOCK(T, other, b) {
            block_times(T, other, rows + (other.from - b.from) * narrow, narrow, half);
            for (count k = 0; k < GIVES(T, other); k++)
                for (count r = 0; r < GIVES(T, b); r++)
                    out[(other.to + k) * size + b.to + r] = out[(b.to + r) * size + other.to + k] = half[k * narrow + r];
        }
    }
    free(rows);
    return 0;
}
