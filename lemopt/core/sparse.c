/* Sparse products with a few columns, and the assembly of matrices with one coefficient a cell. */
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline)) void

#define BLOCK 256

/* With a constant `count` the sums stay in registers. Rows of x and y are `width` long. */
INLINE some_columns(int64_t rows, const int *starts, const int *columns, const double *entries,
                    int64_t width, const int count, const double *restrict x, double *restrict y) {
  for (int64_t row = 0; row < rows; row++) {
    double sums[8] = {0};
    for (int e = starts[row]; e < starts[row + 1]; e++)
      for (int w = 0; w < count; w++) sums[w] += entries[e] * x[columns[e] * width + w];
    for (int w = 0; w < count; w++) y[row * width + w] = sums[w];
  }
}

/* A block of rows stays in the cache from one group of columns to the next. */
void product(int64_t rows, const int *starts, const int *columns, const double *entries,
             int64_t width, const double *x, double *y) {
  for (int64_t first = 0; first < rows; first += BLOCK, starts += BLOCK, y += BLOCK * width) {
    int64_t done = 0, block = rows - first < BLOCK ? rows - first : BLOCK;
#define TAKE(count) \
  for (; width - done >= count; done += count) \
  some_columns(block, starts, columns, entries, width, count, x + done, y + done)
    TAKE(8);
    TAKE(6);
    TAKE(4);
    TAKE(2);
    TAKE(1);
  }
}

/* result[v, k] = scale Σ_x vectors[v, x] gradients[v, x, k] */
void along(int64_t rows, int64_t dim, int64_t width, double scale, const double *vectors,
           const double *gradients, double *result) {
  for (int64_t row = 0; row < rows; row++, vectors += dim, gradients += dim * width)
    for (int k = 0; k < width; k++) {
      double sum = vectors[0] * gradients[k] + vectors[1] * gradients[width + k];
      *result++ = scale * (dim == 2 ? sum : sum + vectors[2] * gradients[2 * width + k]);
    }
}

/* For each pair of a cell's corners, find its entry in a pattern. */
void locate(int64_t count, int64_t corners, const int64_t *cells, const int *starts,
            const int *columns, int *places) {
  for (; count--; cells += corners)
    for (int a = 0; a < corners; a++)
      for (int b = 0; b < corners; b++, places++)
        for (*places = starts[cells[a]]; columns[*places] != cells[b];) ++*places;
}

INLINE add_cells(int64_t count, const int dim, const int elastic, const int *places,
                 const double *slopes, const double *weights, double *restrict entries) {
  for (; count--; slopes += dim * (dim + 1), weights += 1 + elastic)
    for (const double *a = slopes; a <= slopes + dim * dim; a += dim)
      for (const double *b = slopes; b <= slopes + dim * dim; b += dim) {
        double dot = 0, *block = entries + (int64_t)*places++ * (elastic ? dim * dim : 1);
        for (int x = 0; x < dim; x++) dot += a[x] * b[x];
        if (!elastic) *block += weights[0] * dot;
        for (int i = 0; i < dim && elastic; i++)
          for (int j = 0; j < dim; j++)
            *block++ += weights[0] * a[i] * b[j] + weights[1] * (a[j] * b[i] + (i == j) * dot);
      }
}

/* `weights` are each cell's volume times σ, or if `elastic` times Lamé's λ and μ. */
void assemble(int64_t count, int64_t dim, int64_t elastic, const int *places, const double *slopes,
              const double *weights, double *entries) {
#define CASE(d, e) \
  if (dim == d && elastic == e) add_cells(count, d, e, places, slopes, weights, entries)
  CASE(2, 0);
  CASE(3, 0);
  CASE(2, 1);
  CASE(3, 1);
}

/* In each cell, Σ ∇u·∇p over the `width` columns of the vertex arrays u and p. */
void couple(int64_t count, int64_t dim, int64_t width, const int64_t *cells, const double *slopes,
            const double *u, const double *p, double *result) {
  for (; count--; cells += dim + 1, slopes += dim * (dim + 1)) {
    const double *u0 = u + cells[0] * width, *p0 = p + cells[0] * width;
    double sum = 0;
    for (int a = 1; a <= dim; a++)
      for (int b = 1; b <= dim; b++) {
        const double *ua = u + cells[a] * width, *pb = p + cells[b] * width;
        double angle = 0, rises = 0;
        for (int x = 0; x < dim; x++) angle += slopes[a * dim + x] * slopes[b * dim + x];
        if (angle == 0) continue;
        for (int w = 0; w < width; w++) rises += (ua[w] - u0[w]) * (pb[w] - p0[w]);
        sum += angle * rises;
      }
    *result++ = sum;
  }
}

/* For each row of a pattern, the least of the rows of x that it lists. */
void least(int64_t rows, const int *starts, const int *columns, int64_t width, const double *x,
           double *y) {
  for (int64_t row = 0; row < rows; row++, y += width) {
    for (int w = 0; w < width; w++) y[w] = x[row * width + w];
    for (int e = starts[row]; e < starts[row + 1]; e++)
      for (int w = 0; w < width; w++) {
        double other = x[columns[e] * width + w];
        y[w] = other < y[w] ? other : y[w];
      }
  }
}
