from dacoupler.cli import main

main()
