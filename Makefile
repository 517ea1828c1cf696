BIN := .venv/bin

.PHONY: build
build:
	@$(BIN)/python -c 'import setuptools; setuptools.setup()' -q build_ext --inplace
