/* Multifrontal Cholesky, ordered by cutting the domain in halves, for many right-hand sides.
 *
 * Each unknown is eliminated, kept or dropped. Kept ones come last, and get a Schur complement.
 * Dense blocks are column-major. Large ones go to LAPACK; for small ones the call costs more
 * than the arithmetic. Only `analyse` allocates memory.
 */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ELIMINATED, KEPT, DROPPED };
#define LEAF 18  /* unknowns that are not split further */
#define AHEAD 16 /* rows that are fetched early, since their places are scattered */
#define SMALL 56 /* rows of a front */
#define WIDEST_SWEEP 12 /* right-hand sides that are solved for at a time */

typedef struct {
  int first, pivots, rim, parity, children[2];
  int64_t rows, panel, update; /* where its rim's places, its columns of L and its update begin */
} Front;

typedef struct {
  int size, places, front_count, widest, dim;
  const int *starts, *columns;
  const double *points;
  int *order, *place, *rows, *marks, *child_rows, stamp;
  int64_t row_count, row_room, panel_size, tops[2], depths[2];
  Front *fronts;
  double *panels, *stacks[2], *scratch;
} Factor;

static double median(double *values, int count) {
  int low = 0, high = count - 1, middle = count / 2;
  while (low < high) {
    double pivot = values[middle];
    int i = low, j = high;
    while (i <= j) {
      while (values[i] < pivot) i++;
      while (values[j] > pivot) j--;
      if (i > j) break;
      double swapped = values[i];
      values[i++] = values[j], values[j--] = swapped;
    }
    if (j < middle) low = i;
    if (middle < i) high = j;
  }
  return values[middle];
}

/* Give the unknowns below the median the stamp, and those that border on them one more. */
static void cut(Factor *f, const int *part, int count, int axis, int *below, int *border) {
  for (int i = 0; i < count; i++) f->scratch[i] = f->points[f->dim * part[i] + axis];
  double middle = median(f->scratch, count);
  int stamp = f->stamp += 2;
  *below = *border = 0;
  for (int i = 0; i < count; i++)
    if (f->points[f->dim * part[i] + axis] < middle) f->marks[part[i]] = stamp, ++*below;
  for (int i = 0; i < count; i++)
    for (int e = f->starts[part[i]]; f->marks[part[i]] < stamp && e < f->starts[part[i] + 1]; e++)
      if (f->marks[f->columns[e]] == stamp) f->marks[part[i]] = stamp + 1, ++*border;
}

/* Order a range as two halves and then their separator. Return the separator's front. */
static int dissect(Factor *f, int first, int count, int parity) {
  Front front = {first, count, .parity = parity, .children = {-1, -1}};
  int *part = f->order + first, best = -1, below, border;
  double least = INFINITY;
  for (int axis = 0; axis < f->dim && count > LEAF; axis++) {
    cut(f, part, count, axis, &below, &border);
    if (below && (double)border / below < least) least = (double)border / below, best = axis;
  }
  if (best >= 0) {
    if (best != f->dim - 1) cut(f, part, count, best, &below, &border);
    int *copy = memcpy(f->scratch, part, count * sizeof(int)), next[] = {0, count - border, below};
    for (int i = 0; i < count; i++)
      part[next[f->marks[copy[i]] < f->stamp ? 2 : f->marks[copy[i]] - f->stamp]++] = copy[i];
    front.first += count - border, front.pivots = border;
    front.children[0] = dissect(f, first, below, !parity);
    if (below + border < count)
      front.children[1] = dissect(f, first + below, count - below - border, !parity);
  }
  f->fronts[f->front_count] = front;
  return f->front_count++;
}

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

/* Make room in `rows` for one more front, whose rim cannot hold more than all the places. */
static bool reserve_rows(Factor *f) {
  if (f->row_count + f->places <= f->row_room) return true;
  int *larger = realloc(f->rows, 2 * f->row_room * sizeof(int));
  if (!larger) return false;
  f->rows = larger, f->row_room *= 2;
  return true;
}

static void add_row(Factor *f, Front *front, int place) {
  if (place < front->first + front->pivots || f->marks[place] == f->stamp) return;
  f->rows[f->row_count++] = place;
  f->marks[place] = f->stamp;
  front->rim++;
}

/* Find the later unknowns that a front touches. Children's updates lie on the other stack. */
static void lay_out(Factor *f, Front *front) {
  front->rows = f->row_count, f->stamp += 2;
  for (int *own = f->order + front->first; own < f->order + front->first + front->pivots; own++)
    for (int e = f->starts[*own]; e < f->starts[*own + 1]; e++)
      add_row(f, front, f->place[f->columns[e]]);
  for (int c = 1; c >= 0; c--) {
    if (front->children[c] < 0) continue;
    const Front *child = &f->fronts[front->children[c]];
    for (int i = 0; i < child->rim; i++) add_row(f, front, f->rows[child->rows + i]);
    f->tops[child->parity] = child->update;
  }
  qsort(f->rows + front->rows, front->rim, sizeof(int), ascending);
  int size = front->pivots + front->rim, side = front->parity;
  front->panel = f->panel_size, f->panel_size += (int64_t)size * front->pivots;
  front->update = f->tops[side], f->tops[side] += (int64_t)front->rim * front->rim;
  if (f->tops[side] > f->depths[side]) f->depths[side] = f->tops[side];
  if (size > f->widest) f->widest = size;
}

void release(Factor *f) {
  void *parts[] = {f->place,  f->rows,    f->marks,     f->child_rows, f->fronts,
                   f->panels, f->scratch, f->stacks[0], f->stacks[1]};
  for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) free(parts[i]);
  free(f);
}

/* Order the unknowns and lay out the fronts. Return false if memory runs out. Each array has a
 * spare entry, since malloc(0) may return NULL. */
static bool plan(Factor *f, const int8_t *kinds) {
  size_t room = (size_t)f->size + 1;
  f->row_room = room;
  f->place = malloc(room * sizeof(int));
  f->marks = calloc(room, sizeof(int));
  f->rows = malloc(room * sizeof(int));
  f->fronts = malloc(2 * room * sizeof(Front));
  f->scratch = malloc(room * sizeof(double));
  if (!(f->place && f->marks && f->rows && f->fronts && f->scratch)) return false;
  for (int kind = ELIMINATED; kind <= KEPT; kind++) {
    for (int i = 0; i < f->size; i++)
      if (kinds[i] == kind) f->order[f->places++] = i;
    if (kind == ELIMINATED) dissect(f, 0, f->places, 0);
  }
  memset(f->place, -1, f->size * sizeof(int));
  for (int i = 0; i < f->places; i++) f->place[f->order[i]] = i;
  for (int n = 0; n < f->front_count; n++) {
    if (!reserve_rows(f)) return false;
    lay_out(f, &f->fronts[n]);
  }
  return true;
}

/* Allocate all that `factorize` and `sweep` work in. Return false if memory runs out. */
static bool allocate_workspace(Factor *f) {
  size_t front_room = (size_t)f->widest + 1;
  free(f->scratch);
  f->scratch = malloc(front_room * WIDEST_SWEEP * sizeof(double));
  f->child_rows = malloc(front_room * sizeof(int));
  f->panels = malloc((f->panel_size + 1) * sizeof(double));
  for (int side = 0; side < 2; side++)
    f->stacks[side] = malloc((f->depths[side] + 1) * sizeof(double));
  return f->scratch && f->child_rows && f->panels && f->stacks[0] && f->stacks[1];
}

/* The rows are those of a symmetric pattern. `order` gets the unknown at each place. It and the
 * pattern must outlive the result, which is NULL if memory runs out. */
Factor *analyse(int64_t size, const int *starts, const int *columns, int64_t dim,
                const double *points, const int8_t *kinds, int *order) {
  Factor *f = malloc(sizeof(Factor));
  if (!f) return NULL;
  *f = (Factor){size, .dim = dim, .starts = starts, .columns = columns, .points = points,
                .order = order};
  if (plan(f, kinds) && allocate_workspace(f)) return f;
  release(f);
  return NULL;
}

/* target −= Σ_k block[:, k] block[0, k], over `rows` rows of `count` columns. */
static inline void subtract(double *restrict target, const double *restrict block, int rows,
                            int count, int stride) {
  int k = 0;
  for (; k + 4 <= count; k += 4) {
    const double *a = block + k * stride, *b = a + stride, *c = b + stride, *d = c + stride;
    for (int i = 0; i < rows; i++) target[i] -= a[i] * *a + b[i] * *b + c[i] * *c + d[i] * *d;
  }
  for (const double *a = block + k * stride; k < count; k++, a += stride)
    for (int i = 0; i < rows; i++) target[i] -= a[i] * *a;
}

typedef struct {
  void (*potrf)(char *, int *, double *, int *, int *);
  void (*trsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *,
               int *);
  void (*syrk)(char *, char *, int *, int *, double *, double *, int *, double *, double *, int *);
} Lapack;

static int eliminate(const Lapack *lapack, double *panel, double *update, int pivots, int rim) {
  int size = pivots + rim, failed = 0;
  double one = 1, minus = -1;
  if (size > SMALL && pivots) {
    lapack->potrf("L", &pivots, panel, &size, &failed);
    if (failed || !rim) return failed;
    lapack->trsm("R", "L", "T", "N", &rim, &pivots, &one, panel, &size, panel + pivots, &size);
    lapack->syrk("L", "N", &rim, &pivots, &minus, panel + pivots, &size, &one, update, &rim);
    return 0;
  }
  for (int j = 0; j < pivots; j++) {
    double *column = panel + j * size + j;
    subtract(column, panel + j, size - j, j, size);
    if (!(*column > 0)) return 1;
    double scale = 1 / sqrt(*column);
    for (int i = 0; i < size - j; i++) column[i] *= scale;
  }
  for (int j = 0; j < rim; j++)
    subtract(update + (int64_t)j * rim + j, panel + pivots + j, rim - j, pivots, size);
  return 0;
}

/* Return 1 unless the matrix is positive definite. `schur` gets what elimination adds to the lower
 * triangle of the kept unknowns. */
int64_t factorize(Factor *f, const double *values, const Lapack *lapack, double *schur) {
  int *local = f->marks, *at = f->child_rows;
  for (const Front *front = f->fronts; front < f->fronts + f->front_count; front++) {
    int64_t pivots = front->pivots, rim = front->rim, size = pivots + rim;
    double *panel = f->panels + front->panel, *update = f->stacks[front->parity] + front->update;
    memset(panel, 0, size * pivots * sizeof(double));
    memset(update, 0, rim * rim * sizeof(double));
    for (int i = 0; i < pivots; i++) local[front->first + i] = i;
    for (int i = 0; i < rim; i++) local[f->rows[front->rows + i]] = pivots + i;
    for (int j = 0; j < pivots; j++)
      for (int own = f->order[front->first + j], e = f->starts[own]; e < f->starts[own + 1]; e++)
        if (f->place[f->columns[e]] >= front->first + j)
          panel[j * size + local[f->place[f->columns[e]]]] = values[e];
    for (int c = 0; c < 2 && front->children[c] >= 0; c++) {
      const Front *child = &f->fronts[front->children[c]];
      const double *source = f->stacks[child->parity] + child->update;
      for (int i = 0; i < child->rim; i++) at[i] = local[f->rows[child->rows + i]];
      for (int j = 0; j < child->rim; j++, source += child->rim) {
        double *target = at[j] < pivots ? panel + at[j] * size : update + (at[j] - pivots) * rim;
        int skipped = at[j] < pivots ? 0 : pivots;
        for (int i = j; i < child->rim; i++) target[at[i] - skipped] += source[i];
      }
    }
    if (eliminate(lapack, panel, update, pivots, rim)) return 1;
  }
  const Front *root = &f->fronts[f->front_count - 1];
  const int *rows = f->rows + root->rows;
  int64_t first = root->first + root->pivots, kept = f->places - first;
  const double *update = f->stacks[root->parity] + root->update;
  for (int64_t j = 0; j < root->rim; j++)
    for (int i = j; i < root->rim; i++)
      schur[(rows[i] - first) * kept + rows[j] - first] = update[j * root->rim + i];
  return 0;
}

/* `work` has a row of `width` values for each place. A constant width lets these loops unroll. */
#define INLINE static inline __attribute__((always_inline)) void
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

INLINE forward(const Factor *f, double *work, const int width, double *restrict x) {
  for (const Front *front = f->fronts; front < f->fronts + f->front_count; front++) {
    int pivots = front->pivots, size = pivots + front->rim, loaded = 0;
    double *own = work + (int64_t)front->first * width;
    for (int i = 0; i < pivots * width; i++) loaded |= own[i] != 0;
    if (!loaded) continue; /* as most fronts are, under loads on the boundary */
    memcpy(x, own, pivots * width * sizeof(double));
    memset(x + pivots * width, 0, front->rim * width * sizeof(double));
    const double *restrict column = f->panels + front->panel;
    for (int k = 0; k < pivots; k++, column += size) {
      double row[WIDEST_SWEEP], scale = 1 / column[k];
      for (int w = 0; w < width; w++) own[k * width + w] = row[w] = x[k * width + w] * scale;
      for (int i = k + 1; i < size && width < 4; i++)
        for (int w = 0; w < width; w++) x[i * width + w] -= column[i] * row[w];
      for (int i = k + 1; i < size && width >= 4; i++) {
        double entry = column[i];
        for (int w = 0; w < width / 4; w++)
          ((Four *)x)[i * (width / 4) + w] -= entry * ((Four *)row)[w];
      }
    }
    for (int i = 0; i < front->rim; i++) {
      double *target = work + (int64_t)f->rows[front->rows + i] * width;
      for (int w = 0; w < width; w++) target[w] += x[(pivots + i) * width + w];
    }
  }
}

INLINE backward(const Factor *f, double *work, const int width, double *restrict x) {
  for (const Front *front = f->fronts + f->front_count; front-- > f->fronts;) {
    int pivots = front->pivots, size = pivots + front->rim;
    double *own = work + (int64_t)front->first * width;
    for (int i = 0; i < front->rim; i++)
      memcpy(x + (pivots + i) * width, work + (int64_t)f->rows[front->rows + i] * width,
             width * sizeof(double));
    for (int k = pivots - 1; k >= 0; k--) {
      const double *restrict column = f->panels + front->panel + (int64_t)k * size;
      double sums[WIDEST_SWEEP] = {0}, scale = 1 / column[k];
      if (width < 4) {
        for (int i = k + 1; i < size; i++)
          for (int w = 0; w < width; w++) sums[w] += column[i] * x[i * width + w];
      } else { /* two sums, so that neither waits for the other */
        Four even[3] = {{0}}, odd[3] = {{0}};
        const Four *rows = (const Four *)x;
        int i = size - 1, fours = width / 4;
        for (; i > k + 1; i -= 2)
          for (int w = 0; w < fours; w++) {
            even[w] += column[i] * rows[i * fours + w];
            odd[w] += column[i - 1] * rows[(i - 1) * fours + w];
          }
        for (int w = 0; w < fours && i > k; w++) odd[w] += column[i] * rows[i * fours + w];
        for (int w = 0; w < fours; w++) ((Four *)sums)[w] = even[w] + odd[w];
      }
      for (int w = 0; w < width; w++)
        own[k * width + w] = x[k * width + w] = (own[k * width + w] - sums[w]) * scale;
    }
  }
}

/* Solve with L, or with `back` with its transpose. The width is 1, 2, 4 or 12. */
void sweep(const Factor *f, double *work, int64_t width, int64_t back) {
  double *x = f->scratch;
#define CASE(w) if (width == w) back ? backward(f, work, w, x) : forward(f, work, w, x)
  CASE(1);
  CASE(2);
  CASE(4);
  CASE(WIDEST_SWEEP);
}

/* Copy `count` columns of `rows` rows into `work`, or with `back` out of it. */
void exchange(const Factor *f, double *work, int64_t width, double *array, int64_t rows,
              int64_t count, int64_t down, int64_t across, int64_t back) {
  for (int64_t row = 0; row < rows; row++, array += down) {
    if (row + AHEAD < rows && f->place[row + AHEAD] >= 0) {
      const double *later = work + f->place[row + AHEAD] * width;
      __builtin_prefetch(later), __builtin_prefetch(later + width - 1);
    }
    if (f->place[row] < 0) {
      for (int w = 0; w < count && back; w++) array[w * across] = 0;
      continue;
    }
    double *restrict own = work + f->place[row] * width;
    if (back) {
      for (int w = 0; w < count; w++) array[w * across] = own[w];
    } else {
      own[width - 1] = 0;
      for (int w = 0; w < count; w++) own[w] = array[w * across];
      for (int w = count; w < width - 1; w++) own[w] = 0;
    }
  }
}
