/* The passes on a graph, each over a band of nodes. base.py has the formulas. */
#include "_systems/mixing/graph.h"
#include "_graph/graph.h"
#include "_systems/mixing/base_inline.h"

/* A sum of weights below this is taken for none, since its reciprocal could overflow. */
#define LEAST_TOTAL 1e-250

static inline int64_t width_of(const Mixing *mixing) {
  return 1 + mixing->end - mixing->first;
}

/* The kernel is K = P^r / degree, with the random walk P. This is the factor 1 / degree. */
static inline double entry_factor(const GraphMixing *passes, int32_t i) {
  return passes->is_local ? ratio(1, passes->mixing->graph->degree[i]) : 1;
}

/* Make the band all violators, and return their number. */
int32_t list_violators(Mixing *mixing) {
  int32_t count = 0;
  for (int32_t i = 0, size = mixing->graph->size; i < size; i++) {
    mixing->band[count] = i;
    count += violates(mixing, i);
  }
  mixing->band_size = mixing->violators = count;
  return count;
}

/* List the violators, and find this rank's largest in each component. No node has given yet. */
void start_mixing(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  memset(passes->donated, 0, mixing->graph->size * sizeof(double));
  memset(passes->violations, 0, passes->components * sizeof(double));
  list_violators(mixing);
  FOR_FIRST (place, i, mixing->band, mixing->violators) {
    double *violation = passes->violations + mixing->graph->component[i];
    if (-mixing->margins[i] > *violation) {
      *violation = -mixing->margins[i];
    }
  }
}

/* Narrow the band to the violations above a fraction of their component's largest. */
int32_t keep_violators(GraphMixing *passes, double faint) {
  Mixing *mixing = passes->mixing;
  int32_t count = 0;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    double floor = faint * passes->violations[mixing->graph->component[i]];
    mixing->band[count] = i;
    count += (mixing->margins[i] < -floor) & (mixing->mass[i] > 0);
  }
  mixing->band_size = mixing->violators = count;
  return count;
}

void mark_band(GraphMixing *passes) {
  const Mixing *mixing = passes->mixing;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    passes->in_band[i] = 1;
  }
}

/* Append the neighbours of the band from `start` on, and of the ghosts in it. Return its size. */
int32_t grow_band(GraphMixing *passes, int32_t start, const int32_t *border, int32_t border_size) {
  Mixing *mixing = passes->mixing;
  const Graph *graph = mixing->graph;
  int8_t *in_band = passes->in_band;
  int32_t count = mixing->band_size;
  for (int32_t place = start; place < mixing->band_size; place++) {
    FOR_EDGES (e, graph, mixing->band[place]) {
      int32_t j = graph->columns[e];
      if (j < graph->size && !in_band[j] && graph->weights[e] > 0) {
        in_band[j] = 1;
        mixing->band[count++] = j;
      }
    }
  }
  for (int32_t place = 0; place < border_size; place++) {
    int32_t i = border[place];
    FOR_EDGES (e, graph, i) {
      int32_t j = graph->columns[e];
      if (j >= graph->size && in_band[j] && !in_band[i] && graph->weights[e] > 0) {
        in_band[i] = 1;
        mixing->band[count++] = i;
      }
    }
  }
  mixing->band_size = count;
  return count;
}

/* Append all nodes with a margin, or with `by_gift` those among them that have given. */
void append_donors(GraphMixing *passes, int32_t by_gift) {
  Mixing *mixing = passes->mixing;
  int32_t count = mixing->band_size;
  for (int32_t i = 0, size = mixing->graph->size; i < size; i++) {
    mixing->band[count] = i;
    count += (mixing->margins[i] > 0) & (!by_gift | (passes->donated[i] > 0));
  }
  mixing->band_size = count;
}

static inline void clear_row(const Mixing *mixing, int32_t i, double *load, double *other_load) {
  for (int64_t k = width_of(mixing) * i, end = k + width_of(mixing); k < end; k++) {
    load[k] = other_load[k] = 0;
  }
}

/* End a pass. The ghosts' rows are cleared too, since narrower or wider rows may follow. */
void clear_band(GraphMixing *passes) {
  const Mixing *mixing = passes->mixing;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    clear_row(mixing, i, passes->load, passes->other_load);
    passes->in_band[i] = 0;
  }
  for (int32_t i = mixing->graph->size; i < passes->ghosted_size; i++) {
    clear_row(mixing, i, passes->load, passes->other_load);
  }
}

INLINED void walk_with_width(const Mixing *mixing, int32_t count, const double *load, double *next,
                             const int64_t width) {
  const Graph *graph = mixing->graph;
  double sums[width];
  for (int32_t place = 0; place < count; place++) {
    int32_t i = mixing->band[place];
    double degree = graph->degree[i];
    fetch_row(graph, mixing->band + place, count - place);
#pragma GCC unroll 6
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
#pragma GCC unroll 6
    for (int64_t k = 0; k < width; k++) {
      next[width * i + k] = scale * sums[k];
    }
  }
}

/* One step P of a lazy random walk, which stays at its node with a probability of a third. */
WIDE void walk(GraphMixing *passes, int32_t count) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  double *next = passes->other_load;
  passes->load = next;
  passes->other_load = load;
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
  case 6:
    walk_with_width(mixing, count, load, next, 6);
    break;
  default:
    walk_with_width(mixing, count, load, next, width_of(mixing));
  }
}

/* This and the next apply the kernel that is one between all nodes of a component. */
void add_by_component(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  const int32_t *band = mixing->band;
  const int32_t *components = mixing->graph->component;
  int64_t width = width_of(mixing);
  for (int32_t first = 0, end; first < mixing->band_size; first = end) {
    int32_t component = components[band[first]];
    int32_t limit = mixing->band_size - first > RUN ? first + RUN : mixing->band_size;
    for (end = first + 1; end < limit && components[band[end]] == component;) {
      end++;
    }
    for (int64_t k = 0; k < width; k++) {
      double sum = 0;
      for (int32_t place = first; place < end; place++) {
        sum += load[width * band[place] + k];
      }
      accumulate(passes->totals + width * component + k, sum);
    }
  }
  take_totals(width * passes->components, passes->totals, passes->sums);
}

void copy_from_components(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  const double *sums = passes->sums;
  int64_t width = width_of(mixing);
  for (int64_t k = 0; k < width; k++) {
    FOR_FIRST (place, i, mixing->band, mixing->band_size) {
      load[width * i + k] = sums[width * mixing->graph->component[i] + k];
    }
  }
}

static inline void load_offer(const GraphMixing *passes, int32_t i, double *row) {
  const Mixing *mixing = passes->mixing;
  double weight = mixing->weights[i] * entry_factor(passes, i);
  double per_carrier = mixing->first ? ratio(weight, STATE(0, i)) : weight;
  row[0] = weight;
  FOR_MIXED (field) {
    *++row = per_carrier * STATE(field, i);
  }
}

/* Weigh the donors, and load w (1, Q / carrier) at each node of the band. */
void load_offers(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    double weight = donor_weight(mixing, i, passes->violations[mixing->graph->component[i]]);
    mixing->weights[i] = passes->by_gift ? weight * passes->donated[i] : weight;
    load_offer(passes, i, load + width_of(mixing) * i);
  }
}

/* Set each violator's reference state R, from the gathered offers, the first of which is the total
   weight Z. Without a donor in reach, R is the node's own state. */
void find_references(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  FOR_FIRST (place, i, mixing->band, mixing->violators) {
    const double *row = load + width_of(mixing) * i;
    int has_donors = row[0] > LEAST_TOTAL;
    if (has_donors && passes->too_thin) {
      has_donors = row[1] / row[0] - mixing->least[i] > passes->too_thin * -mixing->margins[i];
    }
    for (int32_t field = 0; field < mixing->fields; field++) {
      double value = STATE(field, i);
      if (has_donors && mixing->first <= field && field < mixing->end) {
        value = carrier_at(mixing, i) * (row[1 + field - mixing->first] / row[0]);
      }
      mixing->references[(int64_t)field * mixing->violators + place] = value;
    }
  }
}

/* Turn each violator's fraction into the factor theta / Z, and replace the gathered offers by the
   requests m theta / Z (carrier, Q). */
void load_requests(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  double *fractions = mixing->results;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    double *row = load + width_of(mixing) * i;
    double total = row[0];
    clear_row(mixing, i, load, passes->other_load);
    if (place >= mixing->violators) {
      continue;
    }
    fractions[place] = total > LEAST_TOTAL ? larger(fractions[place], 0) / total : 0;
    double request = fractions[place] * mixing->mass[i] * entry_factor(passes, i);
    row[0] = request * carrier_at(mixing, i);
    FOR_MIXED (field) {
      *++row = request * STATE(field, i);
    }
  }
}

/* Let each donor exchange what the scattered requests ask, within its limit; by gift, that is as
   much again as it has given. Its row then becomes the offer that it made. */
void serve_requests(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  FOR_FIRST (place, i, mixing->band, mixing->band_size) {
    double *row = load + width_of(mixing) * i;
    if (!(mixing->weights[i] > 0 && row[0] > 0)) {
      clear_row(mixing, i, load, load);
      continue;
    }
    double per_mass = mixing->weights[i] / mixing->mass[i];
    double fraction = per_mass * row[0] / carrier_at(mixing, i);
    double most = passes->by_gift ? smaller(passes->donated[i], MOST_GIVEN) : MOST_GIVEN;
    if (mixing->slopes) {
      /* Few donors may serve many violators, so their own change has a budget too. */
      double cost = 0;
      FOR_MIXED (field) {
        double change = per_mass * row[1 + field - mixing->first] - fraction * STATE(field, i);
        cost = larger(mixing->slopes[field] * fabs(change), cost);
      }
      double budget = MOST_WASTE * passes->violations[mixing->graph->component[i]];
      most = cost > budget ? smaller(fraction * (budget / cost), most) : most;
    }
    if (fraction > most) {
      mixing->weights[i] *= most / fraction;
      per_mass *= most / fraction;
      fraction = most;
    }
    row[0] = mixing->weights[i] * entry_factor(passes, i);
    double per_carrier = row[0] / carrier_at(mixing, i);
    FOR_MIXED (field) {
      double old = STATE(field, i);
      row++;
      STATE(field, i) += per_mass * *row - fraction * old;
      *row = per_carrier * old;
    }
    passes->donated[i] += fraction;
  }
}

/* Give each violator its part of the exchange, from the gathered offers that were made. */
void take_offers(GraphMixing *passes) {
  Mixing *mixing = passes->mixing;
  double *load = passes->load;
  const double *factors = mixing->results;
  FOR_FIRST (place, i, mixing->band, mixing->violators) {
    const double *row = load + width_of(mixing) * i;
    double carrier = carrier_at(mixing, i);
    FOR_MIXED (field) {
      double offered = carrier * (factors[place] * row[1 + field - mixing->first]);
      STATE(field, i) += offered - factors[place] * row[0] * STATE(field, i);
    }
  }
}

/* Multiply the load by K on a rank without neighbours. Layer k of the band ends at ends[k]. */
static void apply_kernel(GraphMixing *passes, const int32_t *ends, int32_t reach, int is_inwards) {
  if (!reach) {
    add_by_component(passes);
    copy_from_components(passes);
  }
  for (int32_t step = 1; step <= reach; step++) {
    walk(passes, ends[is_inwards ? reach - step : step]);
  }
}

/* A whole pass in one call, for a constraint with a formula on a rank without neighbours. On a
   small mesh, going back to Python between the steps would cost more than they do. */
void take_pass_alone(GraphMixing *passes, int32_t reach) {
  Mixing *mixing = passes->mixing;
  int32_t ends[1 + reach];
  ends[0] = mixing->violators;
  if (reach) {
    mark_band(passes);
  }
  for (int32_t layer = 1; layer <= reach; layer++) {
    ends[layer] = grow_band(passes, layer > 1 ? ends[layer - 2] : 0, NULL, 0);
  }
  load_offers(passes);
  apply_kernel(passes, ends, reach, 1);
  find_references(passes);
  fractions_by_formula(mixing, mixing->band);
  load_requests(passes);
  apply_kernel(passes, ends, reach, 0);
  serve_requests(passes);
  apply_kernel(passes, ends, reach, 1);
  take_offers(passes);
  clear_band(passes);
  margins_by_formula(mixing);
}

/* Move all states of each component its fraction of the way to its mean. `sums` has a row for each
   component, with the integrals of the carrier and of the mixed fields. */
void scale_to_means(Mixing *mixing, const double *fractions, const double *sums) {
  for (int32_t i = 0; i < mixing->graph->size; i++) {
    double fraction = fractions[mixing->graph->component[i]];
    if (fraction == 0 || mixing->mass[i] == 0) {
      continue;
    }
    const double *row = sums + width_of(mixing) * mixing->graph->component[i];
    FOR_MIXED (field) {
      double mean = carrier_at(mixing, i) * (row[1 + field - mixing->first] / row[0]);
      STATE(field, i) = mean + (1 - fraction) * (STATE(field, i) - mean);
    }
  }
}
