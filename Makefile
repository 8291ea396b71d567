# Each target sets up its own virtual environment, so the demo never installs torch.
PYTHON ?= python3
CORPUS ?= ../shared/data
TENSORRT_EXTRA ?= tensorrt
DEV := .venv/bin
DEMO := .venv-demo/bin
MEASURE := $(DEV)/python benchmarks
BUNDLES := runtime/bms_runtime/bundles
PRETRAINED := training/bms_training/pretrained
SOC_CELLS := lg-hg2 samsung-30t panasonic-18650pf a123-26650 a123-18650
LIFE_MODELS := accept gru arcana early-curves
# Sets of one type of cell are in different folds, so that some pass for familiar when left out.
LIFE_FOLDS := severson/b1,tju,calce severson/b2,xjtu,snu hust,tbsi,nasa
SAMPLE_PACK := use=car series=96 capacity_ah=150 wear=0.1 daily_charge=0.5 limit_v=4.2 habit_soc=1 sleeps=true step_s=60
CURVE_RIVALS := plain unworn lstm fnn
PROFILE_CELLS := nasa-18650 calce-cs2

.PHONY: demo bench bench-firmware test test-aarch64 test-gpu lint site sample benchmarks eod-rivals bundles priors life-folds clean

demo: .venv-demo/.installed
	@$(DEMO)/bms-hil demo $(ARGS)

test: .venv/.installed
	OMP_NUM_THREADS=1 BMS_CORPUS=$(CORPUS) $(DEV)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

bench: .venv/.installed
	OMP_NUM_THREADS=1 $(DEV)/bms-hil run $(ARGS)

# The estimator in C, on an emulated Cortex-M4F.
bench-firmware: .venv/.installed
	$(DEV)/bms-export lg-hg2 --target c --out build/c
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

# The manual as a site. A broken link is an error.
site: .venv/.installed
	$(DEV)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

# The log that `bms sample` writes.
sample: .venv/.installed
	$(DEV)/bms-hil simulate --chemistry nmc --days 14 --seed 2 $(addprefix --set ,$(SAMPLE_PACK)) \
	  | gzip -9 --no-name > runtime/bms_runtime/commands/sample.csv.gz

lint: .venv/.installed build/stubs
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports

# The published figures, so on the test split. A script by itself takes the validation split.
benchmarks: export OMP_NUM_THREADS = 1
benchmarks: .venv/.installed .venv-demo/.installed
	$(MEASURE)/field.py $(CORPUS)
	$(MEASURE)/suggestions.py $(CORPUS)
	$(MEASURE)/cells.py $(CORPUS)
	$(MEASURE)/soc.py $(CORPUS) --role test
	$(MEASURE)/soc_month.py
	$(MEASURE)/soc_architectures.py $(CORPUS)
	$(MEASURE)/soc_transfer.py $(CORPUS) --role test
	$(MEASURE)/eod.py $(CORPUS) --role test --runs $(wildcard $(CURVE_RIVALS:%=runs/%) runs/plain-tuned) --bundles $(wildcard runs/edge runs/mlp)
	$(MEASURE)/life.py $(CORPUS) --role test --folds $(wildcard runs/life-fold-?-bundle) --plots build/plots
	$(MEASURE)/microcontroller.py $(CORPUS) --role test
	$(MEASURE)/pictures.py $(CORPUS)
	$(MEASURE)/guards.py $(CORPUS)
	$(MEASURE)/speed.py $(CORPUS) --role test --python $(DEMO)/python
	$(MEASURE)/scale.py $(CORPUS) --python $(DEMO)/python
	$(MEASURE)/release.py $(CORPUS)
	$(MEASURE)/reading.py $(CORPUS)
	$(MEASURE)/endurance.py
	$(MEASURE)/exports.py $(CORPUS)

# The networks that the end-of-discharge tables set beside the shipped ones.
eod-rivals: .venv/.installed
	for recipe in $(CURVE_RIVALS); do $(DEV)/bms-train curve --recipe $$recipe --out runs/$$recipe || exit; done
	$(DEV)/bms-train curve --data $(CORPUS) --base runs/plain --out runs/plain-tuned
	for recipe in edge mlp; do $(DEV)/bms-train eod --data $(CORPUS) --recipe $$recipe --out runs/eod-$$recipe && \
	  $(DEV)/bms-export runs/eod-$$recipe --precision fp32 --out runs/$$recipe || exit; done

priors: .venv/.installed
	$(DEV)/bms-train priors --data $(CORPUS) --out $(BUNDLES)/curve-priors.json
	$(DEV)/bms-train ageing --data $(CORPUS) --out $(BUNDLES)/ageing-priors.json

# Trains, or resumes from runs/, everything that ships. The EoD recipe replays the cells' bundles, so is last.
bundles: $(addprefix bundle-,simulated $(SOC_CELLS) $(PROFILE_CELLS) unfitted curve eod life)

bundle-simulated: .venv/.installed
	$(DEV)/bms-train soc --out runs/simulated
	cp runs/simulated/config.json runs/simulated/best.safetensors $(PRETRAINED)/simulated

bundle-unfitted: .venv/.installed
	$(DEV)/bms-train soc --data $(CORPUS) --cell any --out runs/any
	cp runs/any/config.json runs/any/best.safetensors $(PRETRAINED)/any
	$(DEV)/bms-export runs/any --precision fp32 --out $(BUNDLES)/unfitted

bundle-curve: .venv/.installed
	$(DEV)/bms-train curve --out runs/curve-simulated
	cp runs/curve-simulated/config.json runs/curve-simulated/best.safetensors $(PRETRAINED)/curve
	$(DEV)/bms-train curve --data $(CORPUS) --out runs/curve
	$(DEV)/bms-export runs/curve --precision fp32 --out $(BUNDLES)/curve

bundle-eod: .venv/.installed
	$(DEV)/bms-train eod --data $(CORPUS) --out runs/eod
	$(DEV)/bms-export runs/eod --precision fp32 --out $(BUNDLES)/eod

bundle-life: .venv/.installed
	for model in $(LIFE_MODELS); do $(DEV)/bms-train $$model --data $(CORPUS) --out runs/$$model || exit; done
	cp runs/arcana/config.json runs/arcana/best.safetensors $(PRETRAINED)/arcana
	$(DEV)/bms-export $(addprefix runs/,$(LIFE_MODELS)) --precision fp32 --out $(BUNDLES)/life

# Networks with whole sets and batches left out, which calibrate the life forecast and test it.
life-folds: .venv/.installed
	n=0; for sets in $(LIFE_FOLDS); do n=$$((n + 1)); fold=runs/life-fold-$$n; \
	  for model in accept gru arcana; do \
	    $(DEV)/bms-train $$model --data $(CORPUS) --leave-out $$sets --effort 0.4 --out $$fold/$$model || exit; done; \
	  $(DEV)/bms-train early-curves --data $(CORPUS) --leave-out $$sets --out $$fold/early-curves && \
	  $(DEV)/bms-export $$fold/* --precision fp32 --out $$fold-bundle || exit; done
	$(DEV)/bms-train life-constants runs/life-fold-?-bundle --data $(CORPUS)

bundle-%: .venv/.installed
	$(DEV)/bms-train $(if $(filter $*,$(SOC_CELLS)),soc,profile) --data $(CORPUS) --cell $* --out runs/$*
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
