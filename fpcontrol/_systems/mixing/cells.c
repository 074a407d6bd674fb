/* The passes within cells. base.py has the formulas. */
#include "_systems/mixing/cells.h"
#include "_systems/mixing/base_inline.h"

/* Stores cannot alias a local copy, so its members stay in registers. */
#define LOCAL_MIXING                                                                               \
  const Mixing copy = *cells->mixing;                                                              \
  const Mixing *mixing = &copy;                                                                    \
  const int32_t width = cells->nodes_per_cell
#define FOR_CELLS(nodes)                                                                           \
  for (const int32_t *nodes = mixing->band; nodes < mixing->band + mixing->band_size;              \
       nodes += width)

/* Make the band those of the listed cells that have a violation. The list may be the band. */
void select_cells(CellMixing *cells, const int32_t *nodes, int32_t count) {
  LOCAL_MIXING;
  int32_t size = 0;
  int32_t violators = 0;
  for (int32_t first = 0; first < count; first += width) {
    int32_t before = violators;
    for (int32_t k = 0; k < width; k++) {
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

/* Weigh a cell's nodes as donors, or for its mean by their carried mass. Return how many violate.
 */
static inline int32_t weigh_cell(const Mixing *mixing, const int32_t *nodes, int32_t width,
                                 int32_t to_mean) {
  int32_t violators = 0;
  double violation = 0;
  double total = 0;
  for (int32_t k = 0; k < width; k++) {
    violators += violates(mixing, nodes[k]);
    violation = larger(violation, only_if(mixing->mass[nodes[k]] > 0, -mixing->margins[nodes[k]]));
  }
  for (int32_t k = 0; k < width; k++) {
    int32_t i = nodes[k];
    mixing->weights[i] =
        to_mean ? mixing->mass[i] * carrier_at(mixing, i) : donor_weight(mixing, i, violation);
    total += mixing->weights[i];
  }
  for (int32_t k = 0; total > 0 && k < width; k++) {
    mixing->weights[nodes[k]] /= total;
  }
  return violators;
}

/* The sum of w Q / carrier over a cell, for the values Q of one field. */
static inline double weighted_ratio(const Mixing *mixing, const int32_t *nodes, int32_t width,
                                    int32_t field) {
  double sum = 0;
  for (int32_t k = 0; k < width; k++) {
    double weight = mixing->weights[nodes[k]];
    sum += (mixing->first ? ratio(weight, STATE(0, nodes[k])) : weight) * STATE(field, nodes[k]);
  }
  return sum;
}

static inline double total_weight(const Mixing *mixing, const int32_t *nodes, int32_t width) {
  double total = 0;
  for (int32_t k = 0; k < width; k++) {
    total += mixing->weights[nodes[k]];
  }
  return total;
}

/* Set each violator's reference state. In a cell without a donor, that is the node's own state. */
void find_cell_references(CellMixing *cells, int32_t to_means, double *references) {
  LOCAL_MIXING;
  int32_t first = 0;
  FOR_CELLS (nodes) {
    int32_t end = first + weigh_cell(mixing, nodes, width, to_means);
    int has_donor = total_weight(mixing, nodes, width) > 0;
    for (int32_t field = 0; field < mixing->fields; field++) {
      double *row = references + (int64_t)field * mixing->violators;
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

/* Let the violators of each cell exchange their fractions of themselves with its donors. */
void exchange_in_cells(CellMixing *cells, const double *fractions) {
  LOCAL_MIXING;
  /* By node of a cell: theta of a violator, w / m of a donor, and the part of itself that goes. */
  double thetas[width];
  double per_mass[width];
  double leaving[width];
  int32_t place = 0;
  FOR_CELLS (nodes) {
    double requested = 0;
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[k];
      thetas[k] = violates(mixing, i) ? fractions[place++] : 0;
      requested += thetas[k] * mixing->mass[i] * carrier_at(mixing, i);
    }
    for (int32_t k = 0; k < width; k++) {
      int32_t i = nodes[k];
      double carried = mixing->mass[i] * carrier_at(mixing, i);
      leaving[k] = ratio(mixing->weights[i] * requested, carried);
      if (leaving[k] > MOST_GIVEN) {
        mixing->weights[i] *= MOST_GIVEN / leaving[k];
        leaving[k] = MOST_GIVEN;
      }
      per_mass[k] = ratio(mixing->weights[i], mixing->mass[i]);
    }
    double served = total_weight(mixing, nodes, width);
    FOR_MIXED (field) {
      double offer = weighted_ratio(mixing, nodes, width, field);
      double request = 0;
      for (int32_t k = 0; k < width; k++) {
        request += thetas[k] * mixing->mass[nodes[k]] * STATE(field, nodes[k]);
      }
      for (int32_t k = 0; k < width; k++) {
        int32_t i = nodes[k];
        double gain = per_mass[k] * request + thetas[k] * carrier_at(mixing, i) * offer;
        STATE(field, i) += gain - (leaving[k] + thetas[k] * served) * STATE(field, i);
      }
    }
  }
}

/* Move all states of each cell towards its mean, by the largest fraction of its violators. */
void scale_cells(CellMixing *cells, const double *fractions) {
  LOCAL_MIXING;
  int32_t place = 0;
  FOR_CELLS (nodes) {
    double fraction = 0;
    for (int32_t k = 0; k < width; k++) {
      if (violates(mixing, nodes[k])) {
        /* A node that cannot gain from the mean lies on it, but for round-off. */
        fraction = larger(fraction, fractions[place] > 0 ? fractions[place] : 1);
        place++;
      }
    }
    FOR_MIXED (field) {
      double mean_ratio = weighted_ratio(mixing, nodes, width, field);
      for (int32_t k = 0; k < width; k++) {
        int32_t i = nodes[k];
        if (mixing->mass[i] > 0) {
          double mean = carrier_at(mixing, i) * mean_ratio;
          STATE(field, i) = mean + (1 - fraction) * (STATE(field, i) - mean);
        }
      }
    }
  }
}
