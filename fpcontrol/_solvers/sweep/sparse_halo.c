/* Tells the neighbours what has changed since the last exchange.

   That suffices because a rank makes no move at a node whose inputs are stale. So its copy of a
   node differs from the owner's only where the owner has made a move. */
#include "_solvers/sweep/sparse_halo.h"
#include "_solvers/sweep/band_inline.h"

void pack_changes(const HaloBuffers *buffers, int32_t fields, Band *const *bands, int32_t *counts) {
  for (int32_t r = 0; r < buffers->neighbours; r++) {
    HaloItem *items = buffers->messages[r];
    const int32_t *nodes = buffers->nodes + buffers->starts[r];
    int32_t count = 1;
    int32_t slots = buffers->starts[r + 1] - buffers->starts[r];
    for (int32_t field = 0; field < fields; field++) {
      const Band *band = bands[field];
      const uint8_t *changed = band->changed;
      if (!band->size && !band->region_size && !band->is_unlisted) {
        continue;
      }
      for (int32_t slot = 0; slot < slots; slot++) {
        int32_t i = nodes[slot];
        if (changed[i]) {
          items[count++] = (HaloItem){
              band->received[i], band->potential[i], slot, band->level[i], field, band->in_band[i]};
        }
      }
    }
    items[0].slot = counts[r] = count;
  }
  for (int32_t field = 0; field < fields; field++) {
    memset(bands[field]->changed, 0, bands[field]->owned);
  }
}

void unpack_changes(const HaloBuffers *buffers, int32_t fields, Band *const *bands) {
  for (int32_t r = 0; r < buffers->neighbours; r++) {
    const HaloItem *items = buffers->messages[r];
    for (const HaloItem *item = items + 1; item < items + items[0].slot; item++) {
      Band *band = bands[item->field];
      const Graph *graph = band->graph;
      int32_t i = buffers->nodes[buffers->starts[r] + item->slot];
      /* Outside a redistribution, a new potential is one of the Jacobi sweeps, and widens the band.
       */
      if (!item->level && item->potential != 0 && band->potential[i] == 0) {
        FOR_EDGES (e, graph, i) {
          band->in_band[graph->columns[e]] = 1;
        }
        band->is_unlisted = 1;
      }
      if (!band->in_band[i] && (item->in_band || item->received != 0)) {
        band->in_band[i] = band->is_unlisted = 1;
      }
      if (item->level) {
        if (!band->level[i]) {
          band->region[band->region_size++] = i;
        }
        band->level[i] = item->level;
      }
      band->received[i] = item->received;
      band->potential[i] = item->potential;
    }
  }
  for (int32_t field = 0; field < fields; field++) {
    if (bands[field]->is_unlisted) {
      list_band(bands[field]);
    }
  }
}
