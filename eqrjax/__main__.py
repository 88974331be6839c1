from eqrjax._cli.main import main

main()
