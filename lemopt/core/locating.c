/* Finding the cells that hold some points, by visiting for each cell the points near it. */
#include <stdint.h>

static int64_t bin_of(double offset, double side, int64_t count) {
  double bin = offset / side;
  return bin < 0 ? 0 : bin < count ? (int64_t)bin : count - 1;
}

/* The points are sorted into `bins` along each of three axes, and those of a bin begin at its entry
 * in `starts`. A point takes a cell and its weights if their least is above its `depth` so far. */
void locate(int64_t count, int64_t dim, const int64_t *cells, const double *vertices,
            const double *slopes, const double *points, const int64_t *bins, const int64_t *starts,
            const double *lower, double side, int64_t *found, double *weights, double *depths) {
  for (int64_t cell = 0; cell < count; cell++, cells += dim + 1, slopes += dim * (dim + 1)) {
    int64_t from[3] = {0}, to[3] = {0};
    const double *origin = vertices + cells[0] * dim;
    for (int x = 0; x < dim; x++) {
      double low = origin[x], high = low;
      for (int c = 1; c <= dim; c++) {
        double place = vertices[cells[c] * dim + x];
        low = place < low ? place : low, high = place > high ? place : high;
      }
      from[x] = bin_of(low - 1e-9 * (high - low) - lower[x], side, bins[x]);
      to[x] = bin_of(high + 1e-9 * (high - low) - lower[x], side, bins[x]);
    }
    for (int64_t k = from[2]; k <= to[2]; k++)
      for (int64_t j = from[1]; j <= to[1]; j++) {
        const int64_t *row = starts + (k * bins[1] + j) * bins[0];
        for (int64_t p = row[from[0]]; p < row[to[0] + 1]; p++) {
          double trial[4], least = 1;
          for (int c = 0; c <= dim; c++) {
            trial[c] = !c;
            for (int x = 0; x < dim; x++)
              trial[c] += slopes[c * dim + x] * (points[p * dim + x] - origin[x]);
            least = trial[c] < least ? trial[c] : least;
          }
          if (!(least > depths[p])) continue;
          found[p] = cell, depths[p] = least;
          for (int c = 0; c <= dim; c++) weights[p * (dim + 1) + c] = trial[c];
        }
      }
  }
}
