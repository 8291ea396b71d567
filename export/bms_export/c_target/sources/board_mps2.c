/* Arm's MPS2 AN386, a Cortex-M4F, as qemu-system-arm has it. Its PSRAM stands in for flash. */
#include <string.h>

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000u)
#define UART_STATE REGISTER(0x40004004u)
#define UART_CONTROL REGISTER(0x40004008u)
#define UART_CLEAR REGISTER(0x4000400Cu)
#define UART_DIVIDER REGISTER(0x40004010u)
#define TIMER_CONTROL REGISTER(0x40000000u)
#define TIMER_VALUE REGISTER(0x40000004u)
#define TIMER_RELOAD REGISTER(0x40000008u)
#define NVIC_ENABLE REGISTER(0xE000E100u)
#define NVIC_UNPEND REGISTER(0xE000E280u)
#define RESET_CONTROL REGISTER(0xE000ED0Cu)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)
#define PAGES ((uint8_t *)0x21000000u)
#define PAINT 0xA5C3A5C3u

enum { SENDING = 1, RECEIVING = 2, RECEIVE_INTERRUPT = 8, UART_IRQ = 1 << 0 };
enum { CLOCK_HZ = 25000000, BAUD = 115200 };
/* With -icount shift=0 an instruction takes a nanosecond. On a real board, ticks are cycles. */
enum { INSTRUCTIONS_PER_TICK = 1000000000 / CLOCK_HZ };

extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_bottom[], stack_top[];
static uint32_t *measured_from;

int main(void);
void board_reset(void);

/* A fault resets the board. */
static void fault(void) {
    RESET_CONTROL = 0x05FA0004u;
    for (;;) continue;
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[6])(void);
} vectors = {stack_top, {board_reset, fault, fault, fault, fault, fault}};

void board_reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20;      /* The FPU. */
    __asm__ volatile("dsb; isb; cpsid i"); /* Masked, an interrupt still ends a sleep, and needs no handler. */
    memcpy(data_start, data_image, (size_t)(data_end - data_start) * sizeof *data_start);
    memset(data_end, 0, (size_t)(bss_end - data_end) * sizeof *data_end);
    UART_DIVIDER = CLOCK_HZ / BAUD;
    UART_CONTROL = SENDING | RECEIVING | RECEIVE_INTERRUPT;
    (void)UART_DATA; /* Until a first read, qemu may hold back what was sent before the UART was on. */
    NVIC_ENABLE = UART_IRQ;
    TIMER_RELOAD = UINT32_MAX;
    TIMER_CONTROL = 1;
    main();
    fault();
}

int board_read(void) {
    while (!(UART_STATE & RECEIVING)) {
        __asm__ volatile("wfi");
        UART_CLEAR = RECEIVING;
        NVIC_UNPEND = UART_IRQ;
    }
    return (uint8_t)UART_DATA;
}

void board_write(const uint8_t *data, size_t length) {
    for (size_t at = 0; at < length; at++) {
        while (UART_STATE & SENDING) continue;
        UART_DATA = data[at];
    }
}

const uint8_t *board_page(int page) { return PAGES + page * BOARD_PAGE_BYTES; }

void board_store(int page, const uint8_t *data, size_t length) {
    memcpy(PAGES + page * BOARD_PAGE_BYTES, data, length);
}

void board_start_measuring(void) {
    __asm__ volatile("mov %0, sp" : "=r"(measured_from));
    for (volatile uint32_t *word = stack_bottom; word < measured_from; word++) *word = PAINT;
    TIMER_VALUE = UINT32_MAX;
}

void board_measure(uint32_t *instructions, uint32_t *stack_bytes) {
    const uint32_t *word = stack_bottom;
    *instructions = (UINT32_MAX - TIMER_VALUE) * INSTRUCTIONS_PER_TICK;
    while (word < measured_from && *word == PAINT) word++;
    *stack_bytes = (uint32_t)(measured_from - word) * sizeof *word;
}
