from lemopt.cli import main

raise SystemExit(main())
