#include "_systems/mixing/base.h"

/* The band lists the nodes cell by cell, and the weights of each cell add up to one. */
typedef struct {
  Mixing *mixing;
  int32_t nodes_per_cell;
  const int32_t *cell_nodes;
  int32_t *violators; /* in the order of the band */
} CellMixing;

void select_cells(CellMixing *cells, const int32_t *nodes, int32_t count);
void find_cell_references(CellMixing *cells, int32_t to_means);
void exchange_in_cells(CellMixing *cells);
void scale_cells(CellMixing *cells);
int32_t mix_cells(CellMixing *cells);
