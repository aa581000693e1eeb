"""A netlist whose names would run as a script or a formula if they did not stay text."""

HOSTILE = """<script>document.title="ran"</script>$x^$
L1 <img/src/onerror> @SUM x=0.1
L2 @SUM </script><b> x=0.1
D1 </script><b>
R<i>1 <img/src/onerror> vm=1 p=-0.5 q=-0.1 ; </script><script>document.title="ran"</script>
""".replace("<img/src/onerror>", "x<img/src/onerror>").replace(" </script><b>", " -2+3</script><b>")
NAMES = ["x<img/src/onerror>", "@SUM", "-2+3</script><b>"]
