from hubcache.cli._main import main

main()
