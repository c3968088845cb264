from sktdpc_scale.cli import main

main()
