/* Passes the values of a constraint between Python and the mixers. */
#include "_systems/mixing/base_inline.h"

/* Set the margins from the values of g at all nodes. */
WIDE MarginRange find_margins(Mixing *mixing, const double *values) {
  const double *least = mixing->least;
  const double *mass = mixing->mass;
  double *margins = mixing->margins;
  int32_t size = mixing->graph->size;
  double violation = 0;
  double largest_margin = 0;
#pragma omp simd reduction(max : violation, largest_margin)
  for (int32_t i = 0; i < size; i++) {
    double margin = values[i] - least[i];
    margins[i] = margin;
    violation = larger(only_if(mass[i] > 0, -margin), violation);
    largest_margin = larger(margin, largest_margin);
  }
  return (MarginRange){violation, largest_margin};
}

/* The same from its values in the band. */
void update_margins(Mixing *mixing, const double *values) {
  for (int32_t place = 0; place < mixing->band_size; place++) {
    int32_t i = mixing->band[place];
    mixing->margins[i] = values[place] - mixing->least[i];
  }
}

/* Copy the states of some nodes into rows of their own, and their least g unless that is null. */
void gather_states(const Mixing *mixing, const int32_t *nodes, int32_t count, double *states,
                   double *least) {
  for (int64_t field = 0; field < mixing->fields; field++) {
    const double *row = &STATE(field, 0);
    for (int32_t place = 0; place < count; place++) {
      states[field * count + place] = row[nodes[place]];
    }
  }
  for (int32_t place = 0; least && place < count; place++) {
    least[place] = mixing->least[nodes[place]];
  }
}
