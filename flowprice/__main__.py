from flowprice.cli import main

raise SystemExit(main())
