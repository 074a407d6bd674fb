/* The local averages of a continuous field, and the steps of their inverse. */
#include "_graph/averaging.h"

#include <math.h>

#include "_kernels/inline.h"

/* Differences keep a uniform field's bits, and keep the average within the range of its terms. */
INLINED double average_at(const Graph *graph, const double *weights, const double *values,
                          int32_t i) {
  double own = values[i];
  int64_t e = graph->indptr[i];
  int64_t last = graph->indptr[i + 1] - 1;
  /* Two sums, since each addition waits for the one before. */
  double even = 0;
  double odd = 0;
  for (; e < last; e += 2) {
    even += weights[e] * (values[graph->columns[e]] - own);
    odd += weights[e + 1] * (values[graph->columns[e + 1]] - own);
  }
  odd += only_if(e == last, weights[last] * (values[graph->columns[last]] - own));
  double sum = even + odd;
  return graph->mass[i] > 0 ? own + sum / graph->mass[i] : own;
}

void local_averages(const Graph *given, const double *restrict values, double *restrict averages) {
  const Graph copy = *given;
  const Graph *graph = &copy;
  for (int32_t i = 0; i < graph->size; i++) {
    fetch_ahead(graph->weights + graph->indptr[i]);
    fetch_ahead(graph->columns + graph->indptr[i]);
    averages[i] = average_at(graph, graph->weights, values, i);
  }
}

void find_inverse_band(const Graph *given, const double *wanted, double faint,
                       const int32_t *border, int32_t border_count, int32_t layers, double root,
                       InverseBand *band) {
  /* Stores cannot alias a local copy, so its members stay in registers. */
  const Graph copy = *given;
  const Graph *graph = &copy;
  int32_t *nodes = band->nodes;
  uint8_t *marks = band->marks;
  int32_t count = 0;
  /* Large entries lie at random, so this stores every node and advances past those that belong. */
  for (int32_t i = 0; i < graph->size; i++) {
    nodes[count] = i;
    count += fabs(wanted[i]) > faint;
  }
  int32_t large = count;
  FOR_FIRST (k, i, nodes, large) {
    marks[i] = 1;
    band->wanted[k] = wanted[i];
    band->change[i] = wanted[i] / root;
  }
  for (int32_t k = 0; k < border_count; k++) {
    if (!marks[border[k]]) {
      marks[border[k]] = 1;
      nodes[count++] = border[k];
    }
  }
  for (int32_t layer = 0, start = 0; layer < layers; layer++) {
    for (int32_t end = count; start < end; start++) {
      fetch_row(graph, nodes + start, count - start);
      FOR_EDGES (e, graph, nodes[start]) {
        int32_t j = graph->columns[e];
        if (j < graph->size && !marks[j]) {
          marks[j] = 1;
          nodes[count++] = j;
        }
      }
    }
  }
  for (int32_t k = 0; k < count; k++) {
    marks[nodes[k]] = 0;
  }
  for (int32_t k = large; k < count; k++) {
    band->wanted[k] = 0;
  }
  band->count = count;
}

void inverse_step(const Graph *graph, const double *weights, double root, double tail,
                  InverseBand *band) {
  for (int32_t k = 0; k < band->count; k++) {
    fetch_row(graph, band->nodes + k, band->count - k);
    band->steps[k] = band->wanted[k] - average_at(graph, weights, band->change, band->nodes[k]);
  }
  double factor = 1 / root;
  for (int32_t k = 0; k < band->count; k++) {
    double change = band->change[band->nodes[k]] + factor * band->steps[k];
    band->change[band->nodes[k]] = band->wanted[k] == 0 && fabs(change) < tail ? 0 : change;
  }
}

void hold_nodes(const uint8_t *is_held, InverseBand *band) {
  for (int32_t k = 0; k < band->count; k++) {
    if (is_held[band->nodes[k]]) {
      band->change[band->nodes[k]] = band->wanted[k];
    }
  }
}

void finish_inverse(const Graph *graph, const uint8_t *is_held, InverseBand *band, double *values,
                    double *averages) {
  for (int32_t k = 0; k < band->count; k++) {
    int32_t i = band->nodes[k];
    if (!is_held[i]) {
      values[i] += band->change[i] - band->wanted[k];
      averages[i] += average_at(graph, graph->weights, band->change, i) - band->wanted[k];
    }
  }
  for (int32_t k = 0; k < band->count; k++) {
    band->change[band->nodes[k]] = 0;
  }
}
