# shellcheck shell=sh
# What the install scripts of Java programs share.

# Usage: install_java SOURCES PROGRAM DIR
# Fetches the jars of SOURCES/pom.xml into DIR/libs, and compiles SOURCES/PROGRAM into DIR/classes.
install_java() {
  mkdir -p "$3"
  cd "$3" || exit
  # Each copy of a source is written last, so it marks that step as done for this version.
  if ! cmp -s "$1/pom.xml" pom.xml; then
    rm -rf libs pom.xml "$2"
    mvn --batch-mode --quiet --file "$1/pom.xml" dependency:copy-dependencies -DoutputDirectory="$PWD/libs"
    cp "$1/pom.xml" .
  fi
  if ! cmp -s "$1/$2" "$2"; then
    javac -cp 'libs/*' -d classes "$1/$2"
    cp "$1/$2" .
  fi
}
