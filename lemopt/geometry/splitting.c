/* Splitting simplices along the lower envelope, so that neighbours agree on their shared faces.
 *
 * The envelope's vertices are found by adding one phase at a time (the double description method).
 * Each phase's polytope is then triangulated by pulling its first vertex. With the corners of all
 * simplices in one order, what happens on a face depends on that face's own values alone.
 */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define MAX_CORNERS 4
#define WORDS 5 /* for 256 phases */

/* Bit c of `tight` is set if the weight of corner c is zero; bit MAX_CORNERS + k if k is lowest. */
typedef struct {
  double weights[MAX_CORNERS], height, gap;
  uint64_t tight[WORDS];
  int64_t name;
  int phase, support;
} Vertex;

typedef struct {
  int corners, phases, size, room;
  const double *values, *ties, *slack;
  Vertex *vertices;
  int64_t simplex, cell_count, vertex_count, capacity;
  int64_t *cells, *origins;
  double *weights;
  bool *lowest;
} Job;

static int has(const Vertex *vertex, int bit) { return vertex->tight[bit / 64] >> bit % 64 & 1; }

static void set(Vertex *vertex, int bit) { vertex->tight[bit / 64] |= (uint64_t)1 << bit % 64; }

static double value_at(const Job *job, const Vertex *vertex, int phase) {
  double value = 0;
  for (int c = 0; c < job->corners; c++)
    value += vertex->weights[c] * job->values[c * job->phases + phase];
  return value;
}

static void make_corner(const Job *job, Vertex *vertex, int corner, int phase) {
  *vertex = (Vertex){.phase = phase, .support = 1 << corner, .name = corner};
  vertex->weights[corner] = 1;
  vertex->height = value_at(job, vertex, phase);
  for (int c = 0; c < job->corners; c++)
    if (c != corner) set(vertex, c);
  set(vertex, MAX_CORNERS + phase);
}

static double larger(double a, double b) { return a > b ? a : b; }

/* Two vertices share an edge if no third lies on all that both lie on. */
static int adjacent(const Job *job, int count, int first, int second, Vertex *common) {
  const Vertex *all = job->vertices;
  int bits = 0;
  for (int w = 0; w < WORDS; w++)
    bits += __builtin_popcountll(common->tight[w] = all[first].tight[w] & all[second].tight[w]);
  if (bits < job->corners - 1) return 0;
  for (int v = 0; v < count; v++) {
    int covers = v != first && v != second;
    for (int w = 0; w < WORDS && covers; w++) covers = !(common->tight[w] & ~all[v].tight[w]);
    if (covers) return 0;
  }
  return bits > __builtin_popcountll(common->tight[0] % (1 << MAX_CORNERS));
}

/* Return false if memory runs out. */
static bool append(Job *job, const Vertex *vertex) {
  if (job->size == job->room) {
    Vertex *grown = realloc(job->vertices, 2 * job->room * sizeof(Vertex));
    if (!grown) return false;
    job->vertices = grown, job->room *= 2;
  }
  job->vertices[job->size++] = *vertex;
  return true;
}

/* Cut the envelope by one more phase. Return false if memory runs out. */
static bool add_phase(Job *job, int phase) {
  int count = job->size, kept = 0;
  for (Vertex *vertex = job->vertices; vertex < job->vertices + count; vertex++) {
    double tolerance = larger(job->ties[phase], job->ties[vertex->phase]);
    for (int c = 0; c < job->corners; c++)
      if (vertex->support >> c & 1) tolerance = larger(tolerance, job->slack[c]);
    vertex->gap = value_at(job, vertex, phase) - vertex->height;
    if (vertex->gap <= tolerance && vertex->gap >= -tolerance) vertex->gap = 0;
  }
  for (int below = 0; below < count; below++)
    for (int above = 0; above < count && job->vertices[below].gap < 0; above++) {
      Vertex cut = {.phase = phase};
      if (!(job->vertices[above].gap > 0 && adjacent(job, count, above, below, &cut))) continue;
      const Vertex *from = &job->vertices[above], *to = &job->vertices[below];
      double t = from->gap / (from->gap - to->gap), rest = to->gap / (to->gap - from->gap);
      for (int c = 0; c < job->corners; c++)
        cut.weights[c] = rest * from->weights[c] + t * to->weights[c];
      cut.height = value_at(job, &cut, phase);
      cut.support = from->support | to->support;
      if (!append(job, &cut)) return false;
    }
  for (int v = 0; v < job->size; v++) {
    Vertex *vertex = &job->vertices[v];
    if (vertex->gap == 0) set(vertex, MAX_CORNERS + phase);
    if (v < job->corners && vertex->gap < 0) make_corner(job, vertex, v, phase);
    if (vertex->gap >= 0) job->vertices[kept++] = *vertex;
  }
  job->size = kept;
  return true;
}

static int in_order(const void *first, const void *second) {
  const Vertex *a = first, *b = second;
  if (a->support != b->support) return a->support - b->support;
  for (int w = 0; w < WORDS; w++)
    if (a->tight[w] != b->tight[w]) return a->tight[w] < b->tight[w] ? -1 : 1;
  return 0;
}

static void name_vertices(Job *job) {
  qsort(job->vertices, job->size, sizeof(Vertex), in_order);
  for (int v = 0, ordinal = 0; v < job->size; v++) {
    Vertex *vertex = &job->vertices[v];
    ordinal = v && vertex->support == vertex[-1].support ? ordinal + 1 : 0;
    if (__builtin_popcount(vertex->support) == 1) continue;
    int64_t row = job->vertex_count++;
    vertex->name = job->corners + row;
    if (row >= job->capacity) continue;
    int64_t origin[] = {job->simplex, vertex->support, ordinal};
    memcpy(job->origins + 3 * row, origin, sizeof origin);
    memcpy(job->weights + job->corners * row, vertex->weights, job->corners * sizeof(double));
    for (int k = 0; k < job->phases; k++)
      job->lowest[job->phases * row + k] = has(vertex, MAX_CORNERS + k);
  }
}

/* List those of a face's vertices that have a bit, and return their number. */
static int those_with(const Job *job, const int *face, int size, int bit, int *found) {
  int count = 0;
  for (int i = 0; i < size; i++)
    if (has(&job->vertices[face[i]], bit)) found[count++] = face[i];
  return count;
}

/* Tell whether a bit marks a side of a face: a part of it within no other. The first bit counts. */
static int is_side(const Job *job, const int *face, int size, int bit, int whole, int *side) {
  int count = those_with(job, face, size, bit, side), scratch[size];
  if (!count || (count == size && !whole)) return 0;
  for (int other = 0; other < MAX_CORNERS + job->phases; other++) {
    if (other == bit || !has(&job->vertices[side[0]], other)) continue;
    if (those_with(job, side, count, other, scratch) < count) continue;
    int extent = those_with(job, face, size, other, scratch);
    if ((extent < size || whole) && (extent > count || other < bit)) return 0;
  }
  return count;
}

/* `cell` holds the simplex, the phase and the `depth` vertices that have been pulled so far. */
static void pull(Job *job, const int *face, int size, int64_t *cell, int depth) {
  int side[size], count;
  cell[2 + depth] = job->vertices[face[0]].name;
  if (depth + 1 == job->corners) {
    if (job->cell_count < job->capacity)
      memcpy(job->cells + (2 + job->corners) * job->cell_count, cell,
             (2 + job->corners) * sizeof(int64_t));
    job->cell_count++;
    return;
  }
  for (int bit = 0; bit < MAX_CORNERS + job->phases; bit++)
    if (!has(&job->vertices[face[0]], bit) && (count = is_side(job, face, size, bit, 0, side)))
      pull(job, side, count, cell, depth + 1);
}

/* Values within `ties`, by phase, or `slack`, by corner, are equal. A row of `cells` has a simplex,
 * a phase, and vertices: corners, or the number of corners plus a row of the other outputs. A row
 * of `origins` has a simplex, the bits of the corners with weight, and a count within that face.
 * The numbers of rows go to `counts`, and at most `capacity` are written. The result is 0, or −1 if
 * memory runs out.
 */
int64_t split(int64_t simplices, int64_t corners, int64_t phases, const double *values,
              const double *ties, const double *slack, int64_t capacity, int64_t *cells,
              int64_t *origins, double *weights, bool *lowest, int64_t *counts) {
  Job job = {corners, phases, 0, 64, values, ties, slack, malloc(64 * sizeof(Vertex)), 0, 0, 0,
             capacity, cells, origins, weights, lowest};
  if (!job.vertices) return -1;
  for (; job.simplex < simplices;
       job.simplex++, job.values += corners * phases, job.slack += corners) {
    for (job.size = 0; job.size < corners; job.size++)
      make_corner(&job, &job.vertices[job.size], job.size, 0);
    for (int phase = 1; phase < phases; phase++)
      if (!add_phase(&job, phase)) {
        free(job.vertices);
        return -1;
      }
    name_vertices(&job);
    int all[job.size], polytope[job.size], count;
    for (int v = 0; v < job.size; v++) all[v] = v;
    for (int phase = 0; phase < phases; phase++) {
      int64_t cell[2 + MAX_CORNERS] = {job.simplex, phase};
      if ((count = is_side(&job, all, job.size, MAX_CORNERS + phase, 1, polytope)))
        pull(&job, polytope, count, cell, 0);
    }
  }
  counts[0] = job.cell_count, counts[1] = job.vertex_count;
  free(job.vertices);
  return 0;
}
