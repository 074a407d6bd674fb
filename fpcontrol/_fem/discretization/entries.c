/* The entries of derived graphs, and the checksum that tells when they are out of date. */
#include "_fem/discretization/entries.h"
#include "_kernels/inline.h"

/* The entries of a graph of cells that meet in pairs: see FacetGraph in Python. */
void link_cells(const Graph *graph, const double *masses, int32_t facets, double *entries) {
  for (int32_t i = 0; i < graph->size; i++) {
    int64_t diagonal = 0;
    double mass = masses[i];
    double rest = mass;
    FOR_EDGES (e, graph, i) {
      double other = masses[graph->columns[e]];
      if (graph->columns[e] == i) {
        diagonal = e;
      } else {
        rest -= entries[e] = mass * (other / larger(facets * (mass + other), DBL_MIN));
      }
    }
    entries[diagonal] = rest;
  }
}

/* Scale each link by the lesser scale of its ends, and set the diagonal so that rows sum to
   `masses`. */
void scale_entries(const Graph *graph, const double *scales, const double *masses,
                   double *entries) {
  for (int32_t i = 0; i < graph->size; i++) {
    int64_t diagonal = 0;
    double rest = masses[i];
    FOR_EDGES (e, graph, i) {
      if (graph->columns[e] == i) {
        diagonal = e;
      } else {
        rest -= entries[e] = graph->weights[e] * smaller(scales[i], scales[graph->columns[e]]);
      }
    }
    entries[diagonal] = rest;
  }
}

/* Fletcher's checksum of the bits, in eight lanes. It notices a swap of values too. */
WIDE uint64_t checksum(int64_t count, const double *values) {
  uint64_t sums[8] = {0};
  uint64_t sums_of_sums[8] = {0};
  uint64_t result = 0;
  uint64_t word;
  int64_t k = 0;
  for (; k + 8 <= count; k += 8) {
    fetch_ahead(values + k);
#pragma omp simd
    for (int lane = 0; lane < 8; lane++) {
      uint64_t bits;
      memcpy(&bits, values + k + lane, 8);
      sums_of_sums[lane] += sums[lane] += bits ^ bits >> 29;
    }
  }
  const uint64_t odd = 0x9e3779b97f4a7c15;
  for (int lane = 0; lane < 8; lane++) {
    result = (result * odd + sums[lane]) * odd + sums_of_sums[lane];
  }
  for (; k < count; k++) {
    memcpy(&word, values + k, 8);
    result = result * odd + (word ^ word >> 29);
  }
  return result;
}
