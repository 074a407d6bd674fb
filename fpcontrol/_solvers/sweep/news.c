/* Tells the neighbours what has changed since the last exchange.

   That suffices because a rank makes no move at a node whose inputs are spoilt. So its copy of a node
   differs from the owner's only where the owner has made a move. */
#include "_solvers/sweep/news.h"
#include "_solvers/sweep/band_inline.h"

void write_news(const Post *post, int32_t fields, Band *const *bands, int32_t *counts) {
  for (int32_t r = 0; r < post->neighbours; r++) {
    NewsItem *items = post->messages[r];
    const int32_t *nodes = post->nodes + post->starts[r];
    int32_t count = 1, slots = post->starts[r + 1] - post->starts[r];
    for (int32_t field = 0; field < fields; field++) {
      const Band *b = bands[field];
      const uint8_t *changed = b->changed;
      if (!b->band_size && !b->region_size && !b->is_unlisted) continue;
      for (int32_t slot = 0; slot < slots; slot++) {
        int32_t i = nodes[slot];
        if (changed[i])
          items[count++] = (NewsItem){b->received[i], b->potential[i], slot, b->level[i], field, b->in_band[i]};
      }
    }
    items[0].slot = counts[r] = count;
  }
  for (int32_t field = 0; field < fields; field++) memset(bands[field]->changed, 0, bands[field]->owned);
}

void read_news(const Post *post, int32_t fields, Band *const *bands) {
  for (int32_t r = 0; r < post->neighbours; r++) {
    const NewsItem *items = post->messages[r];
    for (const NewsItem *item = items + 1; item < items + items[0].slot; item++) {
      Band *b = bands[item->field];
      const Graph *g = b->graph;
      int32_t i = post->nodes[post->starts[r] + item->slot];
      /* Outside a drain, a new potential is one of the Jacobi sweeps, and widens the band. */
      if (!item->level && item->potential != 0 && b->potential[i] == 0) {
        EDGES(e, i) b->in_band[g->columns[e]] = 1;
        b->is_unlisted = 1;
      }
      if (!b->in_band[i] && (item->in_band || item->received != 0)) b->in_band[i] = b->is_unlisted = 1;
      if (item->level) {
        if (!b->level[i]) b->region[b->region_size++] = i;
        b->level[i] = item->level;
      }
      b->received[i] = item->received;
      b->potential[i] = item->potential;
    }
  }
  for (int32_t field = 0; field < fields; field++)
    if (bands[field]->is_unlisted) list_band(bands[field]);
}
