/* soc/network.py: running the SoC network on its window of tokens. */
#include <string.h>

#include "bms_parts.h"

#if BMS_NETWORK
#include "bms_graph.h"

/* The graph is cut about its LSTM. So each token is embedded once, and only one token's tensors are on the stack. */
void bms_window_clear(bms_fusion *fusion) {
    const float padding[TOKENS_TOKEN_FEATURES] = {0.0f};
    float skip[GRAPH_SKIP_WIDTH];
    bms_graph_embed(padding, fusion->window[0], skip);
    for (int at = 1; at < BMS_WINDOW_TOKENS; at++)
        memcpy(fusion->window[at], fusion->window[0], sizeof fusion->window[0]);
}

/* Adds a token and, unless `quantiles` is NULL, gives those of the SoC less the token's base. */
void bms_window_read(bms_fusion *fusion, const float *token, float *quantiles) {
    float skip[GRAPH_SKIP_WIDTH];
    float output[2][GRAPH_STATE_WIDTH] = {{0.0f}};
    float memory[2][GRAPH_STATE_WIDTH] = {{0.0f}};
    memmove(fusion->window[0], fusion->window[1], sizeof fusion->window - sizeof fusion->window[0]);
    bms_graph_embed(token, fusion->window[BMS_WINDOW_TOKENS - 1], skip);
    if (!quantiles) return;
    for (int at = 0; at < BMS_WINDOW_TOKENS; at++) {
        bms_graph_step(fusion->window[at], output[at % 2], memory[at % 2], output[1 - at % 2], memory[1 - at % 2]);
    }
    bms_graph_head(output[BMS_WINDOW_TOKENS % 2], skip, quantiles);
}
#endif
