from jhmm.cli.main import main

main()
