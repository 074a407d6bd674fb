/* Passes states to a constraint, and its results to the mixers. */
#include "_systems/mixing/base_inline.h"

/* Set the margins from the values of g at all nodes, or if those are null from the formula. */
WIDE MarginRange find_margins(Mixing *mixing, const double *values) {
  const double *least = mixing->least;
  const double *mass = mixing->mass;
  double *margins = mixing->margins;
  int32_t size = mixing->graph->size;
  double violation = 0;
  double largest_margin = 0;
  if (!values) {
    evaluate_formula(mixing->formula, size, mixing->states, margins);
    values = margins;
  }
#pragma omp simd reduction(max : violation, largest_margin)
  for (int32_t i = 0; i < size; i++) {
    double margin = values[i] - least[i];
    margins[i] = margin;
    violation = larger(only_if(mass[i] > 0, -margin), violation);
    largest_margin = larger(margin, largest_margin);
  }
  return (MarginRange){violation, largest_margin};
}

/* List the states of some nodes, and their least g. */
void gather_states(Mixing *mixing, const int32_t *nodes, int32_t count) {
  for (int64_t field = 0; field < mixing->fields; field++) {
    const double *row = &STATE(field, 0);
    double *listed = mixing->listed_states + field * count;
    for (int32_t place = 0; place < count; place++) {
      listed[place] = row[nodes[place]];
    }
  }
  for (int32_t place = 0; place < count; place++) {
    mixing->listed_least[place] = mixing->least[nodes[place]];
  }
}

/* Set the margins in the band, from the values of g at its listed states. */
void update_margins(Mixing *mixing) {
  for (int32_t place = 0; place < mixing->band_size; place++) {
    mixing->margins[mixing->band[place]] = mixing->results[place] - mixing->listed_least[place];
  }
}

/* Mark the fractions that would change a state by far more than its violation needs. In the units
   of g, an exchange costs theta max(base_cost carrier, max_k slope_k |R_k - U_k|). */
void refuse_wasteful(Mixing *mixing, const int32_t *violators) {
  int64_t count = mixing->violators;
  for (int64_t place = 0; (mixing->slopes || mixing->base_cost) && place < count; place++) {
    int32_t i = violators[place];
    double cost = mixing->base_cost * carrier_at(mixing, i);
    double size = cost;
    for (int64_t field = mixing->first; mixing->slopes && field < mixing->end; field++) {
      double way = mixing->references[field * count + place] - STATE(field, i);
      cost = larger(mixing->slopes[field] * fabs(way), cost);
      size += mixing->slopes[field] * fabs(STATE(field, i));
    }
    double budget = MOST_WASTE * (DBL_EPSILON * size - mixing->margins[i]);
    if (!(mixing->results[place] > 0 && mixing->results[place] * cost <= budget)) {
      mixing->results[place] = REFUSED;
    }
  }
}

/* Find the fractions of the violators, whose references are set. */
void fractions_by_formula(Mixing *mixing, const int32_t *violators) {
  gather_states(mixing, violators, mixing->violators);
  find_fractions(mixing->formula, mixing->violators, mixing->listed_states, mixing->references,
                 mixing->listed_least, mixing->results);
  refuse_wasteful(mixing, violators);
}

/* Update the margins in the band, whose states have changed. */
void margins_by_formula(Mixing *mixing) {
  gather_states(mixing, mixing->band, mixing->band_size);
  evaluate_formula(mixing->formula, mixing->band_size, mixing->listed_states, mixing->results);
  update_margins(mixing);
}
