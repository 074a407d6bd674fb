/* The passes of the mixer, each over a band of nodes. mixing.py has the formulas. */
#include "_systems/mixing.h"
#include "_kernels/inline.h"

#define STATE(field, i) mixing->states[(int64_t)(field) * mixing->graph->size + (i)]
/* A sum of weights below this is taken for none, since its reciprocal could overflow. */
#define LEAST_TOTAL 1e-250

static inline int32_t width_of(const Mixing *mixing) {
  return 1 + mixing->end - mixing->first;
}

static inline double carrier_at(const Mixing *mixing, int32_t i) {
  return mixing->first ? STATE(0, i) : 1;
}

/* The kernel is K = P^r / degree, with the random walk P. This is the factor 1 / degree. */
static inline double entry_factor(const Mixing *mixing, int32_t i, int32_t is_local) {
  double degree = mixing->graph->degree[i];
  return !is_local ? 1 : degree > 0 ? 1 / degree : 0;
}

/* Append the neighbours of band[start, end), and of the ghosts in the band. Return the new end. */
int32_t grow_band(Mixing *mixing, int32_t start, int32_t end, const int32_t *border,
                  int32_t border_size) {
  const Graph *graph = mixing->graph;
  int32_t count = end;
  for (int32_t place = start; place < end; place++) {
    FOR_EDGES (e, graph, mixing->band[place]) {
      int32_t j = graph->columns[e];
      if (j < graph->size && !mixing->in_band[j] && graph->weights[e] > 0) {
        mixing->in_band[j] = 1;
        mixing->band[count++] = j;
      }
    }
  }
  for (int32_t place = 0; place < border_size; place++) {
    int32_t i = border[place];
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      if (j >= graph->size && mixing->in_band[j] && !mixing->in_band[i] && graph->weights[e] > 0) {
        mixing->in_band[i] = 1;
        mixing->band[count++] = i;
      }
    }
  }
  return count;
}

static void clear_loads(const Mixing *mixing, int32_t count, double *load, double *other_load) {
  int64_t width = width_of(mixing);
  for (int32_t place = 0; place < count; place++) {
    for (int64_t k = width * mixing->band[place], end = k + width; k < end; k++) {
      load[k] = other_load[k] = 0;
    }
  }
}

/* End a pass. Between passes, the flags and both loads are zero at all owned nodes. */
void clear_band(Mixing *mixing, int32_t count, double *load, double *other_load) {
  clear_loads(mixing, count, load, other_load);
  for (int32_t place = 0; place < count; place++) {
    mixing->in_band[mixing->band[place]] = 0;
  }
}

/* Set w = m max(margin - reserve, 0) scale, and with `by_gift` times what the node has given so
   far. Each component has its reserve. */
void weigh_donors(Mixing *mixing, int32_t count, const double *margins, const double *reserves,
                  double scale, int32_t by_gift) {
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    double spare = margins[i] - reserves[mixing->graph->component[i]];
    int is_donor = mixing->mass[i] > 0 && spare > 0;
    double weight = is_donor ? mixing->mass[i] * (spare * scale) : 0;
    mixing->weights[i] = by_gift ? weight * mixing->given[i] : weight;
  }
}

static inline void load_offer(const Mixing *mixing, int32_t i, int32_t is_local, double *row) {
  double weight = mixing->weights[i] * entry_factor(mixing, i, is_local);
  double per_carrier = weight > 0 ? weight / carrier_at(mixing, i) : 0;
  row[0] = weight;
  for (int32_t field = mixing->first; field < mixing->end; field++) {
    *++row = per_carrier * STATE(field, i);
  }
}

/* Load w (1, Q / carrier) at each node of the band. */
void load_offers(const Mixing *mixing, int32_t count, int32_t is_local, double *load) {
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    load_offer(mixing, i, is_local, load + (int64_t)width_of(mixing) * i);
  }
}

static inline void walk_with_width(const Mixing *mixing, int32_t count, const double *load,
                                   double *next, const int64_t width) {
  const Graph *graph = mixing->graph;
  double sums[width];
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    double degree = graph->degree[i];
    for (int64_t k = 0; k < width; k++) {
      sums[k] = degree / 2 * load[width * i + k];
    }
    FOR_EDGES (e, graph, i) {
      const double *neighbour = load + width * graph->columns[e];
#pragma GCC unroll 6
      for (int64_t k = 0; k < width; k++) {
        sums[k] += graph->weights[e] * neighbour[k];
      }
    }
    double scale = degree > 0 ? 1 / (1.5 * degree) : 0;
    for (int64_t k = 0; k < width; k++) {
      next[width * i + k] = scale * sums[k];
    }
  }
}

/* One step P of a lazy random walk, which stays at its node with a probability of a third. */
void walk(const Mixing *mixing, int32_t count, const double *load, double *next) {
  /* With a known width, the sums stay in registers. */
  switch (width_of(mixing)) {
  case 3:
    walk_with_width(mixing, count, load, next, 3);
    break;
  case 4:
    walk_with_width(mixing, count, load, next, 4);
    break;
  case 5:
    walk_with_width(mixing, count, load, next, 5);
    break;
  default:
    walk_with_width(mixing, count, load, next, width_of(mixing));
  }
}

/* This and the next apply the kernel that is one between all nodes of a component. */
void add_by_component(const Mixing *mixing, int32_t count, const double *load,
                      CompensatedSum *sums) {
  int64_t width = width_of(mixing);
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    for (int64_t k = 0; k < width; k++) {
      accumulate(sums + width * mixing->graph->component[i] + k, load[width * i + k]);
    }
  }
}

void copy_from_components(const Mixing *mixing, int32_t count, const double *sums, double *load) {
  int64_t width = width_of(mixing);
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    memcpy(load + width * i, sums + width * mixing->graph->component[i], width * sizeof(double));
  }
}

/* From the gathered offers, each violator's reference state R and its total weight Z. Without a
   donor in reach, Z is zero and R is the node's own state. */
void find_references(const Mixing *mixing, int32_t count, const double *load, double *references,
                     double *totals) {
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    const double *row = load + (int64_t)width_of(mixing) * i;
    totals[place] = row[0] > LEAST_TOTAL ? row[0] : 0;
    for (int32_t field = 0; field < mixing->fields; field++) {
      double value = STATE(field, i);
      if (totals[place] > 0 && mixing->first <= field && field < mixing->end) {
        value = carrier_at(mixing, i) * (row[1 + field - mixing->first] / row[0]);
      }
      references[(int64_t)field * count + place] = value;
    }
  }
}

/* Turn each violator's fraction into the factor theta / Z, and load m theta / Z (carrier, Q). */
void load_requests(const Mixing *mixing, int32_t violators, int32_t count, double *fractions,
                   const double *totals, int32_t is_local, double *load, double *other_load) {
  clear_loads(mixing, count, load, other_load);
  for (int32_t place = 0; place < violators; place++) {
    int32_t i = mixing->band[place];
    double *row = load + (int64_t)width_of(mixing) * i;
    fractions[place] = totals[place] > 0 ? fractions[place] / totals[place] : 0;
    double request = fractions[place] * mixing->mass[i] * entry_factor(mixing, i, is_local);
    row[0] = request * carrier_at(mixing, i);
    for (int32_t field = mixing->first; field < mixing->end; field++) {
      *++row = request * STATE(field, i);
    }
  }
}

/* Let each donor exchange what the scattered requests ask, but at most half of itself, and with
   `by_gift` at most as much again as it has given. Its row then becomes the offer that it made. */
void serve_requests(Mixing *mixing, int32_t count, int32_t by_gift, int32_t is_local,
                    double *load) {
  int64_t width = width_of(mixing);
  double requests[width];
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    double *row = load + width * i;
    if (!(mixing->weights[i] > 0 && row[0] > 0)) {
      memset(row, 0, width * sizeof(double));
      continue;
    }
    memcpy(requests, row, sizeof requests);
    double per_mass = mixing->weights[i] / mixing->mass[i];
    double fraction = per_mass * requests[0] / carrier_at(mixing, i);
    double most = by_gift ? smaller(mixing->given[i], 0.5) : 0.5;
    if (fraction > most) {
      mixing->weights[i] *= most / fraction;
      per_mass *= most / fraction;
      fraction = most;
    }
    load_offer(mixing, i, is_local, row);
    for (int32_t field = mixing->first; field < mixing->end; field++) {
      STATE(field, i) +=
          per_mass * requests[1 + field - mixing->first] - fraction * STATE(field, i);
    }
    mixing->given[i] += fraction;
  }
}

/* Give each violator its part of the exchange, from the gathered offers that were made. */
void take_offers(Mixing *mixing, int32_t violators, const double *factors, const double *load) {
  for (int32_t place = 0; place < violators; place++) {
    int32_t i = mixing->band[place];
    const double *row = load + (int64_t)width_of(mixing) * i;
    double carrier = carrier_at(mixing, i);
    for (int32_t field = mixing->first; field < mixing->end; field++) {
      double offered = carrier * (factors[place] * row[1 + field - mixing->first]);
      STATE(field, i) += offered - factors[place] * row[0] * STATE(field, i);
    }
  }
}

/* Move all states of each component its fraction of the way to its mean. `sums` has a row for each
   component, with the integrals of the carrier and of the mixed fields. */
void scale_to_means(Mixing *mixing, const double *fractions, const double *sums) {
  for (int32_t i = 0; i < mixing->graph->size; i++) {
    double fraction = fractions[mixing->graph->component[i]];
    if (fraction == 0 || mixing->mass[i] == 0) {
      continue;
    }
    const double *row = sums + (int64_t)width_of(mixing) * mixing->graph->component[i];
    for (int32_t field = mixing->first; field < mixing->end; field++) {
      double mean = carrier_at(mixing, i) * (row[1 + field - mixing->first] / row[0]);
      STATE(field, i) = mean + (1 - fraction) * (STATE(field, i) - mean);
    }
  }
}

/* By component: the volume, the integral of each field, and then that of each absolute value. */
WIDE void sum_states(const Graph *graph, const double *mass, int32_t fields, const double *states,
                     CompensatedSum *sums) {
  for (int32_t first = 0, end; first < graph->size; first = end) {
    end = end_of_run(graph, first);
    CompensatedSum *row = sums + (int64_t)(1 + 2 * fields) * graph->component[first];
    for (int32_t field = 0; field < fields; field++) {
      const double *values = states + (int64_t)field * graph->size;
      double volume = 0;
      double integral = 0;
      double size = 0;
#pragma omp simd reduction(+ : volume, integral, size)
      for (int32_t i = first; i < end; i++) {
        volume += mass[i];
        integral += mass[i] * values[i];
        size += mass[i] * fabs(values[i]);
      }
      accumulate(row, field ? 0 : volume);
      accumulate(row + 1 + field, integral);
      accumulate(row + 1 + fields + field, size);
    }
  }
}

/* Add each cell's shift to those of its nodes that have mass. */
void shift_cells(int32_t fields, int32_t cells, int32_t width, const int32_t *cell_nodes,
                 const double *mass, const double *shifts, double *states) {
  for (int64_t field = 0; field < fields; field++) {
    double *values = states + field * cells * width;
    for (int64_t cell = 0; cell < cells; cell++) {
      double shift = shifts[field * cells + cell];
      for (int32_t k = 0; shift != 0 && k < width; k++) {
        int32_t i = cell_nodes[cell * width + k];
        values[i] += mass[i] > 0 ? shift : 0;
      }
    }
  }
}
