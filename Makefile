# Every target installs what it needs first: Debian or Ubuntu packages, then a virtual environment.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -n 2
COPY_SOURCES := tar -c --exclude '*.so' --exclude __pycache__ \
	pyproject.toml README.md fusecache cli tests examples docs | tar -x -C
CYTHON_FILES := $(shell find fusecache -name '*.pyx' -o -name '*.pxd')
export PATH := $(PATH):/usr/sbin:/sbin
# The tests start the commands hundreds of times, and each would compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

# Where `make install` puts the program's own environment, and the links to its two commands.
PREFIX ?= /opt/fusecache
BINDIR ?= /usr/local/bin
SBINDIR ?= /sbin

BUILD_PACKAGES := gcc libc6-dev pkg-config python3-dev python3-venv \
	fuse3 libfuse3-dev liburing-dev libxxhash-dev
DEMO_PACKAGES := e2fsprogs mount libnbd0 nbdkit
TEST_PACKAGES := $(DEMO_PACKAGES) blktrace btrfs-progs fdisk fio git libnbd-bin openssl \
	prometheus prometheus-node-exporter qemu-utils systemd udev xfsprogs
BENCH_PACKAGES := $(DEMO_PACKAGES) fio libnbd-bin postgresql qemu-system-common qemu-utils rclone
BOOT_PACKAGES := $(DEMO_PACKAGES) fdisk mmdebstrap qemu-system-x86 systemd
CEPH_PACKAGES := $(DEMO_PACKAGES) ceph-common ceph-mon ceph-osd fio qemu-block-extra qemu-utils

# The tests, the benchmarks and the demo call the commands by name.
demo test test-long test-boot test-ceph bench experiments: export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: help toolchain build install uninstall demo test lint test-long test-asan test-boot test-ceph torture fuzz \
	bench experiments hit-ratio clean

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' Makefile | awk -F'|' '{ printf "make %-12s %s\n", $$1, $$2 }'

toolchain:
	@.ci/install-packages $(BUILD_PACKAGES)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"fusecache needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'

$(BIN)/pip: | toolchain
	@echo "Installing into .venv. Compiling takes a few minutes, once."
	$(PYTHON) -m venv .venv

# Left to itself, pip would compile everything each time, with a Cython of its own and in a temporary folder.
# So the requirements go in first, and the build step is told to use the same folder as in the rule below.
.venv/installed: pyproject.toml | $(BIN)/pip
	@$(BIN)/python -c 'import tomllib; p = tomllib.load(open("$<", "rb"))["project"]; \
		every = sum(p["optional-dependencies"].values(), p["dependencies"]); \
		print(*(each for each in every if not each.startswith(p["name"])), sep="\n")' > .venv/requirements.txt
	$(PIP_INSTALL) --requirement .venv/requirements.txt
	@$(BIN)/python -c 'import sys, sysconfig; print("[BuildEveryPyx]"); \
		print(f"build_lib = build/lib.{sysconfig.get_platform()}-{sys.implementation.cache_tag}")' > .venv/build.cfg
	DIST_EXTRA_CONFIG=.venv/build.cfg $(PIP_INSTALL) --no-deps --no-build-isolation --editable .
	@touch $@

# A compiled module whose source has moved would still import from its old place.
.venv/compiled: $(shell find fusecache -name '*.pyx' -o -name '*.pxd' -o -name '*.h' -o -name _build.py) | .venv/installed
	@find fusecache -name '*.so' | while read -r so; do [ -e "$${so%%.cpython*}.pyx" ] || rm "$$so"; done
	@$(BIN)/python -W ignore -c 'import setuptools; setuptools.setup()' -q build_ext --inplace
	@touch $@

build: .venv/compiled ## Install into .venv, and compile what has changed

# pip builds in the source tree, so it gets a copy: root's files here would get in the way of `make build`.
install: toolchain ## Install the commands for every user (as root)
	@.ci/install-packages libnbd0
	$(PYTHON) -m venv '$(PREFIX)'
	copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && $(COPY_SOURCES) "$$copy" && \
		'$(PREFIX)/bin/pip' install --quiet --disable-pip-version-check "$$copy[plot]"
	ln -sf '$(PREFIX)/bin/fusecache' '$(BINDIR)/'
	ln -sf '$(PREFIX)/bin/mount.fusecache' '$(SBINDIR)/'

uninstall: ## Remove what `make install` made
	rm -f '$(BINDIR)/fusecache' '$(SBINDIR)/mount.fusecache'
	if [ -e '$(PREFIX)/pyvenv.cfg' ]; then '$(PREFIX)/bin/pip' uninstall --quiet --yes fusecache; fi
	@echo "$(PREFIX) still holds the libraries that fusecache used. Remove it if nothing else lives there."

demo: build ## Cache a slow disk in a scratch folder, and show the difference
	@.ci/install-packages $(DEMO_PACKAGES)
	@$(BIN)/python -m examples.demo

test: build ## Run the tests
	@.ci/install-packages $(TEST_PACKAGES)
	$(PYTEST) $(ARGS)

# mypy takes a package's name from its folder, so it is shown cli/ under the name that it is installed as.
lint: build ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@PATH=$(BIN):$$PATH $(BIN)/cython-lint $(CYTHON_FILES)
	@mkdir -p build/typed && ln -sfn ../../cli build/typed/fusecache_cli
	MYPYPATH=build/typed $(BIN)/mypy --strict -p fusecache -p fusecache_cli
	@$(BIN)/python -m mypy.stubtest $(subst /,.,$(basename $(filter %.pyx,$(CYTHON_FILES))))
	$(BIN)/lint-imports
	$(BIN)/python -m pytest -q tests/structure

test-long: build ## Run the tests that are too slow for `make test`
	@.ci/install-packages $(TEST_PACKAGES)
	$(PYTEST) -m long --ignore tests/remote/test_ceph.py --ignore tests/boot $(ARGS)

# The instrumented build is made in a copy, so that it never stands in for the ordinary one. Python's own
# allocator would hide overruns of small objects, and Python frees too little at exit for leaks to be told.
test-asan: build ## Run the engine's tests under AddressSanitizer
	rm -rf build/asan && mkdir -p build/asan
	$(COPY_SOURCES) build/asan
	cd build/asan && CFLAGS='-fsanitize=address -fno-omit-frame-pointer' LDFLAGS=-fsanitize=address \
		../../$(BIN)/python -W ignore -c 'import setuptools; setuptools.setup()' -q build_ext --inplace
	cd build/asan && PYTHONPATH=$$PWD PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD=$$(gcc -print-file-name=libasan.so) ../../$(BIN)/python -m pytest --capture=sys \
		--timeout 900 $(or $(ARGS),tests/store tests/engine tests/policy tests/devices tests/fuzz)

build/guest/root: tests/boot/make-root
	@.ci/install-packages $(BOOT_PACKAGES)
	$< $@ && touch $@

# The tests of a file go on from each other, so the first failure ends the run.
test-boot: build build/guest/root ## Boot a Debian guest under emulation, and reboot it (as root)
	@.ci/install-packages $(BOOT_PACKAGES)
	$(BIN)/python -m pytest -m long -x -v $(or $(ARGS),tests/boot)

test-ceph: build ## Cache an RBD image of a one-node Ceph on loopback
	@.ci/install-packages $(CEPH_PACKAGES)
	$(BIN)/python -m pytest -m long tests/remote/test_ceph.py $(ARGS)

torture: build ## Cut the power 100,000 times in the crash simulator
	$(BIN)/python -m tests.crash.torture $(ARGS)

# atheris is not among the development tools, since it has wheels for few platforms.
fuzz: build ## Feed damaged metadata to the format's reader
	@$(PIP_INSTALL) atheris
	$(BIN)/python -m tests.fuzz.run $(ARGS)

bench: build ## Measure fusecache beside other FUSE caches
	@.ci/install-packages $(BENCH_PACKAGES)
	$(BIN)/python -m tests.bench $(ARGS)

experiments: build ## Run the control experiments and draw their plots
	$(BIN)/python -m tests.experiments $(ARGS)

hit-ratio: build ## Compare the replacement policies on block traces
	$(BIN)/python -m tests.bench.hit_ratio $(ARGS)

clean: ## Remove all that was built, .venv included
	rm -rf .venv build dist *.egg-info .*_cache .hypothesis
	find fusecache -name '*.so' -delete
