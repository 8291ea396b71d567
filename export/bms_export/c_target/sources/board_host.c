/* A stand-in for a board: its UART is standard input and output, and its flash lasts as long as the process. */
#include <stdio.h>
#include <string.h>

#include "board.h"

static uint8_t pages[BOARD_PAGES][BOARD_PAGE_BYTES];

int board_read(void) { return getchar(); }

void board_write(const uint8_t *data, size_t length) {
    fwrite(data, 1, length, stdout);
    fflush(stdout);
}

const uint8_t *board_page(int page) { return pages[page]; }

void board_store(int page, const uint8_t *data, size_t length) { memcpy(pages[page], data, length); }

void board_start_measuring(void) {}

void board_measure(uint32_t *instructions, uint32_t *stack_bytes) {
    *instructions = 0;
    *stack_bytes = 0;
}
