# make replay      a program for this machine, which estimates from a CSV log
# make example     example.c for this machine, with the link protocol on standard input and output
# make firmware    example.c for a Cortex-M4F, as qemu-system-arm's mps2-an386 runs it
# make size        the flash and RAM that the estimator takes on that processor, with its part of libm but no stack
CFLAGS ?= -O2
ARM ?= arm-none-eabi-
ARM_CFLAGS ?= -Os
BUILD ?= build

STRICT := -std=c99 -Wall -Wextra -Werror -fno-math-errno
M4F := -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -ffunction-sections -fdata-sections
M4F_LINK := $(M4F) -specs=nano.specs -nostartfiles -T board_mps2.ld -Wl,--gc-sections
PUBLIC := bms_default_config bms_init bms_set_soc bms_step bms_save bms_restore
HEADERS := $(wildcard *.h)
PARTS := $(basename $(filter-out bms_link.c,$(wildcard bms_*.c)))
# Only the network's sums may be taken in any order, which lets them be vectorised. Never use -ffast-math.
REORDER := -O3 -fassociative-math -fno-signed-zeros -fno-trapping-math

.PHONY: all firmware size clean
all: replay example
firmware: $(BUILD)/firmware.elf

replay: $(patsubst %,$(BUILD)/host/%.o,replay $(PARTS))
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -lm -o $@

example: $(patsubst %,$(BUILD)/host/%.o,example board_host bms_link $(PARTS))
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -lm -o $@

$(BUILD)/host/%.o: %.c $(HEADERS)
	@mkdir -p $(@D)
	$(CC) $(STRICT) $(CFLAGS) $(if $(filter bms_graph_%,$*),$(REORDER)) -c $< -o $@

$(BUILD)/m4f/%.o: %.c $(HEADERS)
	@mkdir -p $(@D)
	$(ARM)gcc $(STRICT) $(M4F) $(ARM_CFLAGS) $(if $(filter bms_graph_%,$*),-O2 -ffp-contract=fast) -c $< -o $@

$(BUILD)/firmware.elf: $(patsubst %,$(BUILD)/m4f/%.o,example board_mps2 bms_link $(PARTS))
	$(ARM)gcc $(M4F_LINK) $^ -lm -o $@

$(BUILD)/estimator.elf: $(patsubst %,$(BUILD)/m4f/%.o,$(PARTS))
	$(ARM)gcc $(M4F_LINK) -Wl,--entry=bms_step $(addprefix -u ,$(PUBLIC)) $^ -lm -o $@

size: $(BUILD)/estimator.elf $(BUILD)/firmware.elf
	@$(ARM)size -A $< | awk '/^.(text|data|ARM.exidx) / {flash += $$2} /^.(data|bss) / {fixed += $$2} \
	    END {print "flash bytes:", flash; print "static RAM bytes:", fixed}'
	@$(ARM)nm -S -t d $(BUILD)/firmware.elf | awk '$$4 == "estimator" {print "state bytes a pack:", $$2 + 0}'

clean:
	rm -rf $(BUILD) replay example
