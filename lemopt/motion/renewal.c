/* The distances from vertices to the phases near them, given discs that cover the interfaces. */
#include <math.h>
#include <stdint.h>

/* Beyond a junction or a wall, the distance is that to the plane of the interface. This keeps the
 * functions affine there, so that the end stays in place, for angles down to asin(NEAREST_PLANE). */
static const double PREFERRED = 0.9, NEAREST_PLANE = 0.25;

/* A row of `discs` has a centre and a normal in three coordinates each, a radius and a slope. They
 * are sorted into cubic bins, which begin at `starts`, and `points` are relative to the first bin.
 * Each vertex lies in the phase `own`. `ranks`, `best` and `near` are room for a number for each
 * phase, and the first is infinite. Return the number of entries; at most `capacity` are written.
 */
int64_t near_phases(int64_t vertices, const double *points, const int64_t *own,
                    const double *reaches, const double *discs, const int64_t *pairs,
                    const int64_t *bins, const int64_t *starts, double side, double *ranks,
                    double *best, int64_t *near, int64_t capacity, int64_t *rows, int64_t *phases,
                    double *values) {
  int64_t written = 0;
  for (int64_t v = 0; v < vertices; v++, points += 3) {
    int64_t from[3], to[3], count = 1;
    for (int x = 0; x < 3; x++) {
      from[x] = fmax(floor((points[x] - reaches[v]) / side), 0);
      to[x] = fmin(floor((points[x] + reaches[v]) / side), bins[x] - 1);
    }
    near[0] = own[v], ranks[own[v]] = best[own[v]] = 0;
    for (int64_t k = from[2]; k <= to[2] && from[0] <= to[0]; k++)
      for (int64_t j = from[1]; j <= to[1]; j++) {
        const int64_t *row = starts + (k * bins[1] + j) * bins[0];
        for (int64_t d = row[from[0]]; d < row[to[0] + 1]; d++) {
          const double *disc = discs + 8 * d;
          const int64_t *pair = pairs + 2 * d;
          double x = points[0] - disc[0], y = points[1] - disc[1], z = points[2] - disc[2];
          double square = x * x + y * y + z * z;
          double rival = ranks[pair[0]] > ranks[pair[1]] ? ranks[pair[0]] : ranks[pair[1]];
          double useful = rival * (1 / PREFERRED) + disc[6];
          useful = useful < reaches[v] ? useful : reaches[v];
          if (square > useful * useful) continue;
          double height = fabs(x * disc[3] + y * disc[4] + z * disc[5]);
          double across = square - height * height, along = sqrt(across > 0 ? across : 0);
          double beside = along > disc[6] ? along - disc[6] : 0;
          double rank = sqrt(height * height + beside * beside), value = rank;
          if (pair[0] == own[v] || pair[1] == own[v]) {
            value = disc[7] * (height > NEAREST_PLANE * rank ? height : NEAREST_PLANE * rank);
            rank = PREFERRED * rank - 1e-6 * value; /* two segments tie beyond their shared end */
          }
          for (const int64_t *phase = pair; phase < pair + 2; phase++) {
            if (!(rank < ranks[*phase])) continue;
            if (isinf(ranks[*phase])) near[count++] = *phase;
            ranks[*phase] = rank, best[*phase] = value;
          }
        }
      }
    for (int64_t i = 0; i < count; ranks[near[i++]] = INFINITY, written++)
      if (written < capacity)
        rows[written] = v, phases[written] = near[i], values[written] = best[near[i]];
  }
  return written;
}
