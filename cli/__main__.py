"""`python -m fusecache_cli`, the same as `fusecache`."""

from fusecache_cli.main import main

main()
