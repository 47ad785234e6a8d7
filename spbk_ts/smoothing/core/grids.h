/* Rows on a grid of sorted nodes: the node to a row's left, and its fraction of the way to the next. */

#define CELLS_PER_NODE 8

/* An even lattice over the bulk of the nodes. A value's node lies between those of its cell's two ends. */
typedef struct {
    const double *nodes;
    count size, cells;
    double origin, scale;
    int32_t *below;
} Lattice;

INLINE count cell_of(const Lattice *lattice, double x)
{
    double place = (x - lattice->origin) * lattice->scale, last = (double)(lattice->cells - 1);
    place = place > 0 ? place : 0; /* NaN goes to the first cell */
    return (count)(place < last ? place : last);
}

/* Few rows do not repay a lattice: they get one cell, which leaves a plain binary search. */
INLINE int make_lattice(Lattice *lattice, const double *nodes, count size, count rows)
{
    count margin = size / 100 + (size > 8), cells = rows < 4 * size ? 1 : CELLS_PER_NODE * size;
    double width = nodes[size - 1 - margin] - nodes[margin];
    *lattice = (Lattice){nodes, size, cells, nodes[margin], width > 0 ? cells / width : 0, NULL};
    int32_t *below = lattice->below = calloc(cells + 1, sizeof(int32_t));
    if (!below) return -1;
    for (count k = 1; k < size && cells > 1; k++) below[cell_of(lattice, nodes[k]) + 1]++;
    for (count cell = 1; cell <= cells; cell++) below[cell] += below[cell - 1];
    below[cells] = (int32_t)(size - 1);
    return 0;
}

/* A value beyond the grid is placed at its end. */
INLINE count locate(const Lattice *lattice, double x, double *fraction)
{
    const double *nodes = lattice->nodes;
    count cell = cell_of(lattice, x), left = lattice->below[cell], last = lattice->below[cell + 1];
    if (last - left > 1)
        left += left_of(nodes + left, last - left + 1, x);
    else
        left += (last - left) & (nodes[last] <= x);
    count right = least(left + 1, lattice->size - 1);
    *fraction = right > left && x > nodes[left] ? (x - nodes[left]) / (nodes[right] - nodes[left]) : 0;
    return left;
}

INLINE int place(const double *nodes, count size, const double *x, count rows, int32_t *index, double *fraction)
{
    Lattice lattice;
    if (make_lattice(&lattice, nodes, size, rows)) return -1;
    for (count r = 0; r < rows; r++) index[r] = (int32_t)locate(&lattice, x[r], fraction + r);
    free(lattice.below);
    return 0;
}

/* At x, the curve through the nodes' values, continued beyond them with a slope. */
INLINE double continued(const Lattice *lattice, const double *values, double slope, double x)
{
    double low = lattice->nodes[0], high = lattice->nodes[lattice->size - 1], fraction, inside = x > low ? x : low;
    inside = inside < high ? inside : high;
    count left = locate(lattice, inside, &fraction);
    return values[left] + fraction * (values[least(left + 1, lattice->size - 1)] - values[left]) + slope * (x - inside);
}

INLINE int add_curve(const double *nodes, const double *values, count size, double slope, const double *x,
                     count rows, double *total)
{
    Lattice lattice;
    if (make_lattice(&lattice, nodes, size, rows)) return -1;
    for (count r = 0; r < rows; r++) total[r] += continued(&lattice, values, slope, x[r]);
    free(lattice.below);
    return 0;
}

/* Linear binning: each row's weight (1 if there are none) is split between the nodes on either side. */
INLINE int spread(const int32_t *index, const double *fraction, const double *weights, count rows, count size,
                  double *sums)
{
    double *pairs = calloc(2 * size, sizeof(double));
    if (!pairs) return -1;
    for (count r = 0; r < rows; r++) {
        double weight = weights ? weights[r] : 1, right = weight * fraction[r];
        pairs[2 * index[r]] += weight - right;
        pairs[2 * index[r] + 1] += right;
    }
    for (count k = 0; k < size; k++) sums[k] = pairs[2 * k] + (k ? pairs[2 * k - 1] : 0);
    free(pairs);
    return 0;
}

INLINE int interpolate(const int32_t *index, const double *fraction, count rows, const double *values, count size,
                       double *out)
{
    for (count r = 0; r < rows; r++)
        out[r] = values[index[r]] + fraction[r] * (values[least(index[r] + 1, size - 1)] - values[index[r]]);
    return 0;
}
