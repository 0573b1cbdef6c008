/* Exact cutting of simplices by the lower envelope of affine functions.
 *
 * Inputs are values[simplex][vertex][phase]. Points are barycentric. Two values closer than the
 * larger of their phases' tolerances are a tie, and of equal functions the first one wins.
 * Functions that write lists return the number of rows needed and write at most `capacity`.
 * Nothing is allocated, and the arrays on the stack are bounded by the 256 columns of a
 * stack, which are the "phases" here.
 */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define MAX_CORNERS 4

typedef struct {
  int corners, phases;
  const double *tolerance;
  int64_t simplex, count, capacity;
  int64_t *owners, *labels, *ridges;
  double *points, *fractions;
} Job;

static double gap(const Job *job, int k, double value_k, int l, double value_l) {
  double difference = value_k - value_l;
  double tolerance = job->tolerance[k] > job->tolerance[l] ? job->tolerance[k] : job->tolerance[l];
  return fabs(difference) <= tolerance ? 0 : difference;
}

/* Keep the phases that no other is at or below on every corner. Column i of `values` is phase
 * ids[i]; the kept columns are listed in `kept`. */
static int contenders(const Job *job, int n, const int *ids, const double *values, int *kept) {
  char beaten[n];
  memset(beaten, 0, n);
  int count = 0;
  for (int i = 0; i < n; i++) {
    for (int j = 0; j < n && !beaten[i]; j++) {
      if (j == i || beaten[j]) continue;
      int above = 0, below = 0;
      for (int v = 0; v < job->corners && !below; v++) {
        double g = gap(job, ids[i], values[v * n + i], ids[j], values[v * n + j]);
        above |= g > 0;
        below |= g < 0;
      }
      beaten[i] = !below && (above || ids[j] < ids[i]);
    }
    if (!beaten[i]) kept[count++] = i;
  }
  return count;
}

/* List all phases but those that lie well above the first corner's lowest one on every corner. */
static int hopefuls(const Job *job, const double *values, int *listed) {
  int n = job->phases, least = 0, count = 0;
  for (int k = 1; k < n; k++) least = values[k] < values[least] ? k : least;
  for (int k = 0; k < n; k++) {
    double ties = job->tolerance[k] + job->tolerance[least];
    int above = 1;
    for (int v = 0; v < job->corners; v++) above &= values[v * n + k] - values[v * n + least] > ties;
    listed[count] = k;
    count += !above;
  }
  return count;
}

/* Give each vertex its lowest phase, and flag the cells that an interface crosses or touches. */
void classify(int64_t vertices, int64_t phases, const double *values, double tolerance,
              int64_t *lowest, int16_t *alone, int64_t count, int64_t corners,
              const int64_t *cells, bool *cut) {
  for (int64_t v = 0; v < vertices; v++, values += phases) {
    int least = 0, tied = 0;
    for (int k = 1; k < phases; k++) least = values[k] < values[least] ? k : least;
    for (int k = 0; k < phases; k++) tied += values[k] - values[least] <= tolerance;
    lowest[v] = least, alone[v] = tied > 1 ? -1 : least;
  }
  for (; count--; cells += corners, cut++) {
    *cut = alone[cells[0]] < 0;
    for (int c = 1; c < corners; c++) *cut |= alone[cells[c]] != alone[cells[0]];
  }
}

/* ---- Volumes: bisect edges on which two contenders swap, until one phase is left. ---- */

static void partition(Job *job, int n, const int *ids, const double *values, const double *points,
                      double share) {
  int corners = job->corners, kept[n], m = contenders(job, n, ids, values, kept);
  if (m == 1) {
    if (job->fractions) job->fractions[job->simplex * job->phases + ids[kept[0]]] += share;
    if (job->count < job->capacity) {
      job->owners[job->count] = job->simplex;
      job->labels[job->count] = ids[kept[0]];
      memcpy(job->points + job->count * corners * corners, points,
             corners * corners * sizeof(double));
    }
    job->count++;
    return;
  }
  int left[m], low = 0, high = 0;
  double part[corners * m], part_points[MAX_CORNERS * MAX_CORNERS], gaps[MAX_CORNERS];
  for (int i = 0; i < m; i++) left[i] = ids[kept[i]];
  for (int v = 0; v < corners; v++) {
    gaps[v] = values[v * n + kept[0]] - values[v * n + kept[1]];
    if (gaps[v] < gaps[low]) low = v;
    if (gaps[v] > gaps[high]) high = v;
  }
  double t = gaps[low] / (gaps[low] - gaps[high]);
  for (int side = 0; side < 2; side++) {
    int moved = side ? low : high;
    for (int v = 0; v < corners; v++)
      for (int i = 0; i < m; i++) part[v * m + i] = values[v * n + kept[i]];
    for (int i = 0; i < m; i++)
      part[moved * m + i] = (1 - t) * values[low * n + kept[i]] + t * values[high * n + kept[i]];
    part[moved * m + 1] = part[moved * m];
    memcpy(part_points, points, corners * corners * sizeof(double));
    for (int c = 0; c < corners; c++)
      part_points[moved * corners + c] =
          (1 - t) * points[low * corners + c] + t * points[high * corners + c];
    partition(job, m, left, part, part_points, share * (side ? 1 - t : t));
  }
}

int64_t cut_volumes(int64_t simplices, int64_t corners, int64_t phases, const double *values,
                    const double *tolerance, double *fractions, int64_t capacity, int64_t *owners,
                    int64_t *labels, double *points) {
  Job job = {corners, phases, tolerance, 0, 0, capacity, owners, labels, 0, points, fractions};
  int ids[phases], listed[phases];
  double whole[MAX_CORNERS * MAX_CORNERS] = {0}, means[phases], sorted[corners * phases];
  for (int v = 0; v < corners; v++) whole[v * corners + v] = 1;
  for (; job.simplex < simplices; job.simplex++, values += corners * phases) {
    /* Low phases go first: they beat the others early, which keeps the parts few. */
    int n = hopefuls(&job, values, listed);
    for (int j = 0; j < n; j++) {
      int k = listed[j], i = j;
      means[k] = 0;
      for (int v = 0; v < corners; v++) means[k] += values[v * phases + k];
      for (; i > 0 && means[ids[i - 1]] > means[k]; i--) ids[i] = ids[i - 1];
      ids[i] = k;
    }
    for (int v = 0; v < corners; v++)
      for (int i = 0; i < n; i++) sorted[v * n + i] = values[v * phases + ids[i]];
    partition(&job, n, ids, sorted, whole, 1);
  }
  return job.count;
}

/* ---- Interfaces: the section where two phases tie, clipped by every rival. ---- */

/* A polygon's vertex. `ridge` tells what bounds the polygon from here to the next vertex (in 2D,
 * at this end): facet f as f, rival j as corners + j. */
typedef struct {
  double at[MAX_CORNERS];
  int ridge;
} Vertex;

static Vertex between(const Vertex *a, const Vertex *b, double t, int ridge) {
  Vertex point = {.ridge = ridge};
  for (int c = 0; c < MAX_CORNERS; c++) point.at[c] = (1 - t) * a->at[c] + t * b->at[c];
  return point;
}

static Vertex corner(int v) {
  Vertex point = {{0}, -1};
  point.at[v] = 1;
  return point;
}

static void name_facets(const Job *job, Vertex *polygon, int n, int own_facet) {
  for (int i = 0; i < n; i++) {
    const Vertex *next = job->corners == 3 ? &polygon[i] : &polygon[(i + 1) % n];
    for (int f = 0; f < job->corners; f++)
      if (f != own_facet && polygon[i].at[f] == 0 && next->at[f] == 0) polygon[i].ridge = f;
  }
}

/* Keep the part where `heights` is not negative, and return the number of vertices. */
static int clip(const Job *job, Vertex *polygon, int n, const double *heights, int ridge) {
  Vertex kept[2 * n];
  int count = 0;
  for (int i = 0; i < n; i++) {
    int next = (i + 1) % n;
    double here = heights[i], there = heights[next];
    if (here >= 0) {
      kept[count] = polygon[i];
      if (here == 0 && there < 0) kept[count].ridge = ridge;
      count++;
    }
    int crosses = (here > 0 && there < 0) || (here < 0 && there > 0);
    if (crosses && (job->corners == 4 || i == 0)) {
      int follows = here > 0 || job->corners == 3 ? ridge : polygon[i].ridge;
      kept[count++] = between(&polygon[i], &polygon[next], here / (here - there), follows);
    }
  }
  if (count > n + 1) count = n + 1; /* only rounding can bend a convex polygon */
  memcpy(polygon, kept, count * sizeof(Vertex));
  return count;
}

static void write_fan(Job *job, const Vertex *polygon, int n, int k, int l, int facet) {
  int dim = job->corners - 1;
  for (int i = 1; i + dim - 1 <= n; i++, job->count++) {
    if (job->count >= job->capacity) continue;
    int members[3] = {0, i, i + 1};
    int64_t *ridges = job->ridges + job->count * dim, *labels = job->labels + job->count * 3;
    job->owners[job->count] = job->simplex;
    labels[0] = k, labels[1] = l, labels[2] = facet;
    for (int m = 0; m < dim; m++)
      memcpy(job->points + (job->count * dim + m) * job->corners, polygon[members[m]].at,
             job->corners * sizeof(double));
    /* Ridge m is the one opposite vertex m; −1 is a diagonal of the fan. */
    ridges[0] = polygon[i].ridge;
    if (dim == 2) {
      ridges[1] = polygon[0].ridge;
    } else {
      ridges[1] = i + 2 == n ? polygon[n - 1].ridge : -1;
      ridges[2] = i == 1 ? polygon[0].ridge : -1;
    }
  }
}

static void trim_and_write(Job *job, const double *values, Vertex *polygon, int n, int k, int l,
                           int facet, int rivals, const int *rival) {
  int corners = job->corners, phases = job->phases;
  name_facets(job, polygon, n, facet);
  for (int r = 0; r < rivals; r++) {
    int j = rival[r], level = 1;
    if (j == k || j == l) continue;
    double heights[n];
    for (int i = 0; i < n; i++) {
      double height = 0;
      for (int v = 0; v < corners; v++)
        height += polygon[i].at[v] * (values[v * phases + j] - values[v * phases + k]);
      heights[i] = fabs(height) <= job->tolerance[l] ? 0 : gap(job, j, height, k, 0);
      level &= heights[i] == 0;
    }
    if (level && facet < 0) {
      /* Three phases tie on one plane. The interface is between the two outer ones. */
      double along = 0, norm = 0;
      for (int v = 0; v < corners; v++) {
        double step = values[v * phases + l] - values[v * phases + k];
        along += step * (values[v * phases + j] - values[v * phases + k]);
        norm += step * step;
      }
      if (along < 0 || along > norm) return;
    }
    n = clip(job, polygon, n, heights, corners + j);
    if (n < corners - 1) return;
  }
  write_fan(job, polygon, n, k, l, facet);
}

static int section(const Job *job, const double *values, int k, int l, Vertex *polygon) {
  int below[MAX_CORNERS], above[MAX_CORNERS], belows = 0, aboves = 0, n = 0;
  double gaps[MAX_CORNERS];
  for (int v = 0; v < job->corners; v++) {
    gaps[v] = gap(job, k, values[v * job->phases + k], l, values[v * job->phases + l]);
    if (gaps[v] < 0) below[belows++] = v;
    else if (gaps[v] > 0) above[aboves++] = v;
    else polygon[n++] = corner(v);
  }
  for (int i = 0; i < belows; i++)
    for (int j = 0; j < aboves; j++) {
      int a = below[i], b = above[i % 2 ? aboves - 1 - j : j]; /* goes round a quadrilateral */
      Vertex from = corner(a), to = corner(b);
      polygon[n++] = between(&from, &to, gaps[a] / (gaps[a] - gaps[b]), -1);
    }
  return n;
}

static int any_tie(const Job *job, const double *values, int corner, int k) {
  int ties = 0;
  values += corner * job->phases;
  for (int l = 0; l < job->phases; l++) ties += !gap(job, k, values[k], l, values[l]);
  return ties > 1;
}

/* Of the phases that tie with k on all of a facet, the one that is lowest at a vertex off it. */
static int facet_winner(const Job *job, const double *values, int facet, int k, const double *far) {
  int winner = -1;
  for (int l = 0; l < job->phases; l++) {
    int ties = 1;
    for (int v = 0; v < job->corners && ties; v++)
      ties = v == facet || !gap(job, k, values[v * job->phases + k], l, values[v * job->phases + l]);
    if (ties && (winner < 0 || gap(job, l, far[l], winner, far[winner]) < 0)) winner = l;
  }
  return winner;
}

/* `cells` and `across` name rows of `table`: the corners, and the far vertex of each neighbour or
 * −1. An interface along a facet is written once, by the cell on the side of the lower phase. */
int64_t cut_interfaces(int64_t simplices, int64_t corners, int64_t phases, const double *table,
                       const double *tolerance, const int64_t *cells, const int64_t *across,
                       int64_t capacity, int64_t *owners, int64_t *labels, double *points,
                       int64_t *ridges) {
  Job job = {corners, phases, tolerance, 0, 0, capacity, owners, labels, ridges, points, 0};
  int listed[phases], kept[phases];
  double values[corners * phases], few[corners * phases];
  Vertex polygon[MAX_CORNERS + phases];
  for (; job.simplex < simplices; job.simplex++, cells += corners, across += corners) {
    for (int v = 0; v < corners; v++)
      memcpy(values + v * phases, table + cells[v] * phases, phases * sizeof(double));
    int n = hopefuls(&job, values, listed);
    for (int v = 0; v < corners; v++)
      for (int i = 0; i < n; i++) few[v * n + i] = values[v * phases + listed[i]];
    int m = contenders(&job, n, listed, few, kept);
    for (int i = 0; i < m; i++) kept[i] = listed[kept[i]];
    for (int i = 0; i < m; i++) {
      int k = kept[i];
      for (int j = i + 1; j < m; j++) {
        int n = section(&job, values, k, kept[j], polygon);
        trim_and_write(&job, values, polygon, n, k, kept[j], -1, m, kept);
      }
      if (!any_tie(&job, values, 0, k) && !any_tie(&job, values, 1, k)) continue; /* on no facet */
      for (int f = 0; f < corners; f++) {
        if (across[f] < 0) continue;
        int l = facet_winner(&job, values, f, k, table + across[f] * phases), n = 0;
        if (l <= k || facet_winner(&job, values, f, k, values + f * phases) != k) continue;
        for (int v = 0; v < corners; v++)
          if (v != f) polygon[n++] = corner(v);
        trim_and_write(&job, values, polygon, n, k, l, f, m, kept);
      }
    }
  }
  return job.count;
}

/* Numbers that rise with each entry's height above its row's least, over `scale`, and that end in
 * the 16 bits of its label. With `implied` the table lacks its first column, which is zero. */
void claim(int64_t rows, int64_t width, int64_t implied, const double *table, const int *labels,
           double scale, double *claims) {
  for (; rows--; table += width - implied, labels += width, claims += width) {
    double least = claims[0] = implied ? 0 : table[0];
    for (int c = 1; c < width; c++) {
      claims[c] = table[c - implied];
      least = claims[c] < least ? claims[c] : least;
    }
    for (int c = 0; c < width; c++)
      claims[c] = (double)(int64_t)((claims[c] - least) * (0x1p24 / scale)) * 0x1p16 + labels[c];
  }
}

void column_sizes(int64_t rows, int64_t width, const double *table, double *sizes) {
  for (; rows--; table += width)
    for (int c = 0; c < width; c++) sizes[c] = sizes[c] >= fabs(table[c]) ? sizes[c] : fabs(table[c]);
}
