/* The passes within cells. base.py has the formulas. */
#include "_systems/mixing/cells.h"
#include "_systems/mixing/base_inline.h"

/* Declare `name` as a pointer to a local copy. Stores cannot alias that, so its members stay in
   registers. */
#define LOCAL_MIXING(name, original)                                                               \
  const Graph name##_graph = *(original)->graph;                                                   \
  Mixing name##_copy = *(original);                                                                \
  const Mixing *name = &name##_copy;                                                               \
  name##_copy.graph = &name##_graph
#define FOR_CELLS(nodes)                                                                           \
  for (const int32_t *nodes = mixing->band; nodes < mixing->band + mixing->band_size;              \
       nodes += width)

/* Make the band those of the listed cells that have a violation. The list may be the band. */
INLINED void select_with_width(CellMixing *cells, int32_t width, const int32_t *nodes,
                               int32_t count) {
  LOCAL_MIXING(mixing, cells->mixing);
  int32_t size = 0;
  int32_t violators = 0;
  for (int32_t first = 0; first < count; first += width) {
    int32_t before = violators;
    FOR_NODES (k, width) {
      int32_t i = nodes[first + k];
      mixing->band[size + k] = i;
      cells->violators[violators] = i;
      violators += violates(mixing, i);
    }
    size += width * (violators > before);
  }
  cells->mixing->band_size = size;
  cells->mixing->violators = violators;
}

void select_cells(CellMixing *cells, const int32_t *nodes, int32_t count) {
  WITH_KNOWN(cells->nodes_per_cell, width, select_with_width(cells, width, nodes, count));
}

/* Weigh a cell's nodes as donors, or for its mean by their carried mass. Count its violators. */
INLINED int32_t weigh_cell(const Mixing *mixing, const int32_t *nodes, int32_t width,
                           int32_t to_mean) {
  int32_t violators = 0;
  double violation = 0;
  double total = 0;
  FOR_NODES (k, width) {
    violators += violates(mixing, nodes[k]);
    violation = larger(violation, only_if(mixing->mass[nodes[k]] > 0, -mixing->margins[nodes[k]]));
  }
  FOR_NODES (k, width) {
    int32_t i = nodes[k];
    mixing->weights[i] =
        to_mean ? mixing->mass[i] * carrier_at(mixing, i) : donor_weight(mixing, i, violation);
    total += mixing->weights[i];
  }
  /* Without a donor all weights are zero, and stay so. */
  total = total > 0 ? total : 1;
  FOR_NODES (k, width) {
    mixing->weights[nodes[k]] /= total;
  }
  return violators;
}

/* The sum of w Q / carrier over a cell, for the values Q of one field. */
INLINED double weighted_ratio(const Mixing *mixing, const int32_t *nodes, int32_t width,
                              int32_t field) {
  double sum = 0;
  FOR_NODES (k, width) {
    double weight = mixing->weights[nodes[k]];
    sum += (mixing->first ? ratio(weight, STATE(0, nodes[k])) : weight) * STATE(field, nodes[k]);
  }
  return sum;
}

INLINED double total_weight(const Mixing *mixing, const int32_t *nodes, int32_t width) {
  double total = 0;
  FOR_NODES (k, width) {
    total += mixing->weights[nodes[k]];
  }
  return total;
}

/* Set each violator's reference state. In a cell without a donor, that is the node's own state. */
INLINED void references_with_width(CellMixing *cells, int32_t width, int32_t to_means) {
  LOCAL_MIXING(mixing, cells->mixing);
  int32_t first = 0;
  FOR_CELLS (nodes) {
    int32_t end = first + weigh_cell(mixing, nodes, width, to_means);
    int has_donor = total_weight(mixing, nodes, width) > 0;
    for (int32_t field = 0; field < mixing->fields; field++) {
      double *row = mixing->references + (int64_t)field * mixing->violators;
      int is_mixed = has_donor && mixing->first <= field && field < mixing->end;
      double mean = is_mixed ? weighted_ratio(mixing, nodes, width, field) : 0;
      for (int32_t place = first; place < end; place++) {
        int32_t i = cells->violators[place];
        row[place] = is_mixed ? carrier_at(mixing, i) * mean : STATE(field, i);
      }
    }
    first = end;
  }
}

void find_cell_references(CellMixing *cells, int32_t to_means) {
  WITH_KNOWN(cells->nodes_per_cell, width, references_with_width(cells, width, to_means));
}

/* The largest fraction by which a cell's nodes may go towards each other, at the cost that its
   largest violation allows. A violator may lie near the mean of nodes that differ widely. */
INLINED double affordable_fraction(const Mixing *mixing, const int32_t *nodes, int32_t width) {
  if (!mixing->slopes) {
    return 1;
  }
  double violation = 0;
  double cost = 0;
  FOR_NODES (k, width) {
    violation = larger(only_if(violates(mixing, nodes[k]), -mixing->margins[nodes[k]]), violation);
    FOR_MIXED (field) {
      double difference = STATE(field, nodes[k]) - STATE(field, nodes[0]);
      cost = larger(mixing->slopes[field] * fabs(difference), cost);
    }
  }
  return cost > MOST_WASTE * violation ? MOST_WASTE * violation / cost : 1;
}

/* Let the violators of each cell exchange their fractions of themselves with its donors. */
INLINED void exchange_with_width(CellMixing *cells, int32_t width) {
  LOCAL_MIXING(mixing, cells->mixing);
  /* By node of a cell: theta of a violator, w / m of a donor, and the part of itself that goes. */
  double thetas[width];
  double per_mass[width];
  double leaving[width];
  int32_t place = 0;
  FOR_CELLS (nodes) {
    double requested = 0;
    double most = smaller(affordable_fraction(mixing, nodes, width), MOST_GIVEN);
    FOR_NODES (k, width) {
      int32_t i = nodes[k];
      thetas[k] = only_if(violates(mixing, i), larger(mixing->results[place], 0));
      place += violates(mixing, i);
      requested += thetas[k] * mixing->mass[i] * carrier_at(mixing, i);
    }
    FOR_NODES (k, width) {
      int32_t i = nodes[k];
      double carried = mixing->mass[i] * carrier_at(mixing, i);
      leaving[k] = ratio(mixing->weights[i] * requested, carried);
      if (leaving[k] > most) {
        mixing->weights[i] *= most / leaving[k];
        leaving[k] = most;
      }
      per_mass[k] = ratio(mixing->weights[i], mixing->mass[i]);
    }
    double served = total_weight(mixing, nodes, width);
    FOR_MIXED (field) {
      double offer = weighted_ratio(mixing, nodes, width, field);
      double request = 0;
      FOR_NODES (k, width) {
        request += thetas[k] * mixing->mass[nodes[k]] * STATE(field, nodes[k]);
      }
      FOR_NODES (k, width) {
        int32_t i = nodes[k];
        double gain = per_mass[k] * request + thetas[k] * carrier_at(mixing, i) * offer;
        STATE(field, i) += gain - (leaving[k] + thetas[k] * served) * STATE(field, i);
      }
    }
  }
}

void exchange_in_cells(CellMixing *cells) {
  WITH_KNOWN(cells->nodes_per_cell, width, exchange_with_width(cells, width));
}

/* Move all states of each cell towards its mean, by the largest fraction of its violators. */
INLINED void scale_with_width(CellMixing *cells, int32_t width) {
  LOCAL_MIXING(mixing, cells->mixing);
  int32_t place = 0;
  FOR_CELLS (nodes) {
    double fraction = 0;
    FOR_NODES (k, width) {
      if (violates(mixing, nodes[k])) {
        /* A node that cannot gain from the mean lies on it, but for round-off. */
        fraction = larger(fraction, mixing->results[place] != 0 ? mixing->results[place] : 1);
        place++;
      }
    }
    fraction = only_if(fraction <= affordable_fraction(mixing, nodes, width), fraction);
    FOR_MIXED (field) {
      double mean_ratio = weighted_ratio(mixing, nodes, width, field);
      FOR_NODES (k, width) {
        int32_t i = nodes[k];
        if (mixing->mass[i] > 0 && fraction > 0) {
          double mean = carrier_at(mixing, i) * mean_ratio;
          STATE(field, i) = mean + (1 - fraction) * (STATE(field, i) - mean);
        }
      }
    }
  }
}

void scale_cells(CellMixing *cells) {
  WITH_KNOWN(cells->nodes_per_cell, width, scale_with_width(cells, width));
}

/* Narrow the band to the cells that still have a violation, and count their violators. */
static int32_t count_violators_left(CellMixing *cells) {
  margins_by_formula(cells->mixing);
  select_cells(cells, cells->mixing->band, cells->mixing->band_size);
  return cells->mixing->violators;
}

/* All of this in one call, for a constraint with a formula. Return whether a cell was scaled. */
int32_t mix_cells(CellMixing *cells) {
  Mixing *mixing = cells->mixing;
  select_cells(cells, cells->cell_nodes, mixing->graph->size);
  find_cell_references(cells, 0);
  fractions_by_formula(mixing, cells->violators);
  exchange_in_cells(cells);
  if (mixing->formula->aim.is_soft || !count_violators_left(cells)) {
    return 0;
  }
  find_cell_references(cells, 1);
  fractions_by_formula(mixing, cells->violators);
  scale_cells(cells);
  count_violators_left(cells);
  return 1;
}
