/* What example.c needs of a board. Write these for yours. */
#ifndef BOARD_H
#define BOARD_H

#include <stddef.h>
#include <stdint.h>

enum { BOARD_PAGES = 2, BOARD_PAGE_BYTES = 512 };

/* The next byte from the UART, once there is one; or -1 if there will be none. */
int board_read(void);
void board_write(const uint8_t *data, size_t length);

/* Pages of flash, which outlast a reset. Storing erases the page first. */
const uint8_t *board_page(int page);
void board_store(int page, const uint8_t *data, size_t length);

/* Call the first before some work and the second after it, for its instructions and its stack. 0 is unknown. */
void board_start_measuring(void);
void board_measure(uint32_t *instructions, uint32_t *stack_bytes);

#endif
