# Each target sets up its own virtual environment, so the demo never installs torch.
PYTHON ?= python3
CORPUS ?= ../shared/data
TENSORRT_EXTRA ?= tensorrt
DEV := .venv/bin
DEMO := .venv-demo/bin
BUNDLES := runtime/bms_runtime/bundles
PRETRAINED := training/bms_training/pretrained
SOC_CELLS := lg-hg2 samsung-30t panasonic-18650pf a123-26650 a123-18650
LIFE_MODELS := accept gru arcana
# Sets of one type of cell are in different folds, so that some pass for familiar when left out.
LIFE_FOLDS := severson/b1,tju,calce severson/b2,xjtu,snu hust,tbsi,nasa
PROFILE_CELLS := nasa-18650 calce-cs2

.PHONY: demo bench bench-firmware test test-aarch64 test-gpu lint benchmarks bundles priors life-folds clean

demo: .venv-demo/.installed
	@$(DEMO)/bms-hil demo $(ARGS)

test: .venv/.installed
	OMP_NUM_THREADS=1 BMS_CORPUS=$(CORPUS) $(DEV)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

bench: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-hil run $(ARGS)

# The estimator in C, on an emulated Cortex-M4F.
bench-firmware: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-export lg-hg2 --target c --out build/c
	OMP_NUM_THREADS=1 $(DEV)/bms-hil run --firmware build/c $(ARGS)

# The plain install on an emulated 64-bit ARM. It needs Debian 12, qemu-user and the archive's keys, but not root.
test-aarch64: .venv/.installed
	.ci/aarch64-root build/aarch64
	OMP_NUM_THREADS=1 $(DEV)/python -m pytest tests/aarch64/plain_install.py $(ARGS)

# For a Jetson, whose TensorRT is a system package. It installs no torch. The CPU's onnxruntime would hide the GPU's,
# which is the system's, or the wheel that ORT_GPU names. ARGS="-k 'not onnxruntime'" tests TensorRT alone.
test-gpu:
	$(PYTHON) -m venv --clear --system-site-packages .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable ".[$(TENSORRT_EXTRA)]" pytest
	if [ -n "$(ORT_GPU)" ] || .venv-gpu/bin/python -m pip show --quiet onnxruntime-gpu; then \
	  .venv-gpu/bin/python -m pip uninstall --quiet --yes onnxruntime; fi
	$(if $(ORT_GPU),.venv-gpu/bin/python -m pip install --quiet "$(ORT_GPU)")
	BMS_REQUIRE_GPU=1 .venv-gpu/bin/python -m pytest tests/gpu $(ARGS)

lint: .venv/.installed build/stubs
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

benchmarks: .venv/.installed .venv-demo/.installed
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/soc.py $(CORPUS)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/speed.py $(CORPUS) --python $(DEMO)/python
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/scale.py $(CORPUS) --python $(DEMO)/python
	$(DEV)/python benchmarks/reading.py $(CORPUS)
	$(DEV)/python benchmarks/endurance.py
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/microcontroller.py $(CORPUS) --role test
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/exports.py $(CORPUS)
	$(DEV)/python benchmarks/soc_month.py
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/field.py $(CORPUS)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/cells.py $(CORPUS)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/soc_architectures.py runs/any
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/eod.py $(CORPUS)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/life.py $(CORPUS) $(if $(wildcard runs/life-fold-?-bundle),--folds runs/life-fold-?-bundle)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/guards.py $(CORPUS)
	OMP_NUM_THREADS=1 $(DEV)/python benchmarks/release.py $(CORPUS)

priors: .venv/.installed
	$(DEV)/bms-train priors --data $(CORPUS) --out $(BUNDLES)/curve-priors.json
	$(DEV)/bms-train ageing --data $(CORPUS) --out $(BUNDLES)/ageing-priors.json

# Trains, or resumes from runs/, everything that ships. The EoD recipe replays the cells' bundles, so is last.
bundles: $(addprefix bundle-,simulated $(SOC_CELLS) $(PROFILE_CELLS) unfitted curve eod life)

bundle-simulated: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-train soc --out runs/simulated
	cp runs/simulated/config.json runs/simulated/best.safetensors $(PRETRAINED)/simulated

bundle-unfitted: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-train soc --data $(CORPUS) --cell any --out runs/any
	cp runs/any/config.json runs/any/best.safetensors $(PRETRAINED)/any
	$(DEV)/bms-export runs/any --precision fp32 --out $(BUNDLES)/unfitted

bundle-curve: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-train curve --out runs/curve-simulated
	cp runs/curve-simulated/config.json runs/curve-simulated/best.safetensors $(PRETRAINED)/curve
	OMP_NUM_THREADS=1 $(DEV)/bms-train curve --data $(CORPUS) --out runs/curve
	$(DEV)/bms-export runs/curve --precision fp32 --out $(BUNDLES)/curve

bundle-eod: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-train eod --data $(CORPUS) --out runs/eod
	$(DEV)/bms-export runs/eod --precision fp32 --out $(BUNDLES)/eod

bundle-life: .venv/.installed
	for model in $(LIFE_MODELS); do OMP_NUM_THREADS=1 $(DEV)/bms-train $$model --data $(CORPUS) --out runs/$$model || exit; done
	cp runs/arcana/config.json runs/arcana/best.safetensors $(PRETRAINED)/arcana
	$(DEV)/bms-export $(addprefix runs/,$(LIFE_MODELS)) --precision fp32 --out $(BUNDLES)/life

# Networks with whole sets and batches left out, which calibrate the life forecast and test it.
life-folds: .venv/.installed
	n=0; for sets in $(LIFE_FOLDS); do n=$$((n + 1)); \
	  OMP_NUM_THREADS=1 $(DEV)/bms-train gru --data $(CORPUS) --leave-out $$sets --effort 0.4 --out runs/life-fold-$$n && \
	  $(DEV)/bms-export runs/life-fold-$$n --precision fp32 --out runs/life-fold-$$n-bundle || exit; done
	OMP_NUM_THREADS=1 $(DEV)/bms-train life-constants runs/life-fold-?-bundle --data $(CORPUS)

bundle-%: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-train $(if $(filter $*,$(SOC_CELLS)),soc,profile) --data $(CORPUS) --cell $* --out runs/$*
	$(DEV)/bms-export runs/$* --precision fp32 --out $(BUNDLES)/$*

.venv-demo/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	$(DEMO)/python -m pip install --quiet --editable .
	touch $@

# An environment keeps the Python that made it, as venv would mix another one in.
.venv/.installed: pyproject.toml constraints.txt
	test -x $(DEV)/pip || $(PYTHON) -m venv .venv
	$(DEV)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable ".[dev]"
	touch $@

build/stubs: .ci/tensorrt_stubs.py | .venv/.installed
	$(DEV)/python $<
	touch $@

clean:
	rm -rf build .venv .venv-gpu .venv-demo .mypy_cache .ruff_cache .pytest_cache .import_linter_cache
