/* The distances from vertices to the phases near them, given discs that cover the interfaces. */
#include <math.h>
#include <stdint.h>

#define MOST_NEAR 512 /* phases at a vertex; a stack has room for fewer */

/* Beyond a junction of 120°, the plane of an interface is at least 0.87 as far as its end. Taking
 * that plane keeps the functions affine there, so that the junction stays in place. */
static const double PREFERRED = 0.9, NEAREST_PLANE = 0.8;

typedef struct {
  int64_t phase;
  double rank, value;
} Near;

static int note(Near *near, int count, int64_t phase, double rank, double value) {
  int i = 0;
  while (i < count && near[i].phase != phase) i++;
  if (i == MOST_NEAR) return count;
  if (i == count || rank < near[i].rank) near[i] = (Near){phase, rank, value};
  return count + (i == count);
}

/* A row of `discs` has a centre and a normal in three coordinates each, a radius and a slope. They
 * are sorted into cubic bins, which begin at `starts`, and `points` are relative to the first bin.
 * Each vertex lies in the phase `own`. Return the number of entries; at most `capacity` are written.
 */
int64_t near_phases(int64_t vertices, const double *points, const int64_t *own,
                    const double *reaches, const double *discs, const int64_t *pairs,
                    const int64_t *bins, const int64_t *starts, double side, int64_t capacity,
                    int64_t *rows, int64_t *phases, double *values) {
  int64_t written = 0;
  Near near[MOST_NEAR];
  for (int64_t v = 0; v < vertices; v++, points += 3) {
    int64_t from[3], to[3];
    for (int x = 0; x < 3; x++) {
      from[x] = fmax(floor((points[x] - reaches[v]) / side), 0);
      to[x] = fmin(floor((points[x] + reaches[v]) / side), bins[x] - 1);
    }
    int count = note(near, 0, own[v], -1, 0);
    for (int64_t k = from[2]; k <= to[2] && from[0] <= to[0]; k++)
      for (int64_t j = from[1]; j <= to[1]; j++) {
        const int64_t *row = starts + (k * bins[1] + j) * bins[0];
        for (int64_t d = row[from[0]]; d < row[to[0] + 1]; d++) {
          const double *disc = discs + 8 * d;
          double square = 0, height = 0;
          for (int x = 0; x < 3; x++) {
            square += (points[x] - disc[x]) * (points[x] - disc[x]);
            height += (points[x] - disc[x]) * disc[3 + x];
          }
          if (square > reaches[v] * reaches[v]) continue;
          double across = square - height * height, along = sqrt(across > 0 ? across : 0);
          double beside = along > disc[6] ? along - disc[6] : 0;
          double distance = sqrt(height * height + beside * beside);
          int64_t first = pairs[2 * d], second = pairs[2 * d + 1];
          if (first == own[v] || second == own[v]) {
            double plane = fabs(height), least = NEAREST_PLANE * distance;
            count = note(near, count, first + second - own[v], PREFERRED * distance,
                         disc[7] * (plane > least ? plane : least));
          } else {
            count = note(near, count, first, distance, distance);
            count = note(near, count, second, distance, distance);
          }
        }
      }
    for (int i = 0; i < count; i++, written++)
      if (written < capacity)
        rows[written] = v, phases[written] = near[i].phase, values[written] = near[i].value;
  }
  return written;
}
