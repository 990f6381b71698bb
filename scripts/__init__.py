"""The `level2` command, one module a subcommand. Each imports its heavy parts late, so that help is instant."""
