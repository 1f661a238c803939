from gdbdl.cli.main import main

main()
